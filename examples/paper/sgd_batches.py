"""Experiment 2: SGD at three batch sizes against L-BFGS, on the MNIST test images at p = 0.8."""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from common import arguments, read, save, show
from sklearn.decomposition import PCA
from tqdm import tqdm

import cvx_spqr

COMPONENTS = 30  # principal components stand in for the paper's pretrained network
EPOCHS = {10: 15, 100: 40, 1000: 60}  # by batch size. An epoch of small batches is slow.
STEP_SIZES = (0.03, 0.1, 0.3, 1.0)


def multinomial_problem(pixels, digits):
    features = PCA(COMPONENTS, random_state=0).fit_transform(pixels / 255)
    X = np.column_stack([features, np.ones(len(digits))])
    W = cp.Variable((X.shape[1], 10))
    scores, is_true = cvx_spqr.scenarios(X) @ W, np.eye(10)[digits]
    losses = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(is_true, scores), axis=1)
    penalty = cp.sum_squares(W) / (2 * len(digits))
    return cp.Problem(cp.Minimize(cvx_spqr.superquantile(losses, 0.8) + penalty))


def curve(problem, solver, **options):
    """The iterations at which a cold solve measured the objective on all rows, and its values."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # SGD is stopped on purpose
        problem.solve(solver=solver, warm_start=False, **options)
    history = problem.solver_stats.extra_stats["history"]
    whole = [entry for entry in history if entry["stage"] in ("all", "full pass", "batch")]
    return np.array([(entry["iteration"], entry["objective"]) for entry in whole]).T


def sgd_runs(problem, batch, steps, seeds):
    """The step size that does best in a quarter of the steps, and the curves of all the seeds."""

    def run(**options):
        schedule = {"momentum": 0.9, "decay": 0.5, "decay_epochs": 10}
        return curve(problem, "SPQR_SGD", batch_size=batch, **schedule, **options)

    sizes = tqdm(STEP_SIZES, f"batch {batch}: step sizes", disable=None)
    size = min(sizes, key=lambda size: run(step_size=size, max_iter=steps // 4 + 1)[1, -1])
    seeds = tqdm(range(1, seeds + 1), f"batch {batch}: seeds", disable=None)
    curves = [run(step_size=size, max_iter=steps, seed=seed) for seed in seeds]
    return size, curves[0][0], np.array([np.interp(curves[0][0], *found) for found in curves])


def main():
    args = arguments(__doc__, ["mnist_test10k"])
    pixels, digits = read("mnist_test10k", args.data)
    n, seeds = min(len(digits), 10_000 if args.full else 2000), 5 if args.full else 2
    problem = multinomial_problem(pixels.to_numpy(float)[:n], digits.to_numpy().astype(int)[:n])
    iterations, objectives = curve(problem, "SPQR_LBFGS")
    optimum = problem.value
    print(f"SPQR_LBFGS: {optimum:.6f}, {problem.status} in {iterations[-1]:.0f} iterations")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    rows = []
    for batch, epochs in EPOCHS.items():
        per_epoch = -(-n // batch)
        size, steps, values = sgd_runs(problem, batch, epochs * per_epoch, seeds)
        excess, label = values / optimum - 1, f"SGD, batch {batch}"
        for ax, shown in ((left, values), (right, excess)):
            ax.plot(steps / per_epoch, shown.mean(axis=0), ".-", label=label)
            ax.fill_between(steps / per_epoch, shown.min(axis=0), shown.max(axis=0), alpha=0.25)
        last = excess[:, -1]
        spread = {"mean excess": last.mean(), "least": last.min(), "most": last.max()}
        rows.append({"batch": batch, "step_size": size, "epochs": epochs, **spread})
    show(rows, "batch")

    left.axhline(optimum, color="k", linestyle=":", label="optimum")
    excess = np.maximum(objectives / optimum - 1, 1e-6)  # the optimum is known no better
    right.plot(iterations, excess, "k.-", label="L-BFGS, an iteration as an epoch")
    left.set(xlabel="epochs", ylabel="objective")
    right.set(xlabel="epochs", ylabel="relative excess over the optimum", yscale="log")
    left.legend(fontsize="small")
    right.legend(fontsize="small")
    save(figure, args.out, "sgd_batches")


if __name__ == "__main__":
    main()
