"""Radiotherapy on a toy slice: cover a tumour and spare the organ beside it, with sparse data."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import cvx_spqr


def influence(x, y, angles=9, beamlets=24):
    """The dose that each beamlet gives each voxel. A voxel meets one beamlet of every angle."""
    beams = []
    for angle in np.linspace(0, 2 * np.pi, angles, endpoint=False):
        along = x * np.cos(angle) + y * np.sin(angle)
        across = y * np.cos(angle) - x * np.sin(angle)
        hit = np.flatnonzero(np.abs(across) < 0.4)
        beamlet = ((across[hit] + 0.4) / 0.8 * beamlets).astype(int)
        dose = np.exp(-0.5 * (along[hit] + 1))
        beams.append(sp.csr_array((dose, (hit, beamlet)), shape=(x.size, beamlets)))
    return sp.hstack(beams, format="csr")


def main(side=200):
    x, y = np.reshape(np.meshgrid(*2 * [np.linspace(-1, 1, side)]), (2, -1))
    D = influence(x, y)
    body, organ = np.hypot(x, y) < 1, np.hypot(x - 0.3, y) < 0.2
    tumour = (np.hypot(x, y) < 0.3) & (np.hypot(x - 0.3, y) > 0.24)
    intensity = cp.Variable(D.shape[1], nonneg=True)

    def dose(voxels):
        return cvx_spqr.scenarios(D[voxels]) @ intensity

    coldest = -cvx_spqr.superquantile(-dose(tumour), 0.95)  # the mean of the coldest 5%
    hottest = cvx_spqr.superquantile(dose(tumour), 0.95)
    elsewhere = cvx_spqr.superquantile(dose(body & ~tumour), 0.9)
    problem = cp.Problem(
        cp.Minimize(cvx_spqr.superquantile(dose(organ), 0.9)),
        [coldest >= 60, hottest <= 70, elsewhere <= 40],
    )
    problem.solve(solver="SPQR")
    print(f"{body.sum():,} voxels, {D.shape[1]} beamlets: {problem.status}")
    print(f"Tumour: coldest 5% {coldest.value:.1f} Gy, hottest 5% {hottest.value:.1f} Gy")
    print(f"Hottest 10%: organ {problem.value:.1f} Gy, all healthy tissue {elsewhere.value:.1f} Gy")

    figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    plan = np.where(body, D @ intensity.value, np.nan).reshape(side, side)
    figure.colorbar(ax.imshow(plan, cmap="inferno"), label="dose (Gy)")
    for voxels, colour in ((tumour, "white"), (organ, "cyan")):
        ax.contour(voxels.reshape(side, side), [0.5], colors=colour)
    ax.set(title="tumour in white, organ in cyan", xticks=[], yticks=[])
    figure.savefig("dose_planning.png")
    print("Wrote dose_planning.png")
    return problem


if __name__ == "__main__":
    main()
