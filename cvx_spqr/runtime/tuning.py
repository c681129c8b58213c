"""The constants that trade speed in one place for speed in another. None bears on a proof.

A tolerance that defines what a status promises stays beside the code that checks it.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    """The defaults were chosen on the models of `benchmarks/`, which the comments name."""

    # Presolve.

    #: Presolve leaves fewer slacks or days than this as they are written.
    fewest_slacks: int = 50

    # Routes of SPQR.

    #: A model with fewer numbers is solved as written sooner than the kernels are loaded.
    fewest_entries: float = 4000
    #: From this many numbers on, first-order steps reach a narrow band sooner than exact solves.
    least_for_first_order: float = 1_000_000
    #: They also start a model with this many rows, and this many a variable, that has no tail.
    tall_rows: int = 6000
    tall_rows_per_column: int = 20
    #: They aim at this share of eps, where their duals often prove the gap, but not below this.
    first_order_share: float = 0.3
    least_first_order_eps: float = 1e-9
    #: They have stopped paying once this many have not gained a digit.
    first_order_patience: int = 150
    #: On a tall model they get this many while still far off, as under a cap that is barely out
    #: of reach. Exact solves on bands take ten times as long to settle that.
    tall_patience: int = 800
    #: Where their duals are the only proof, they get these shares of eps, and this patience.
    duals_shares: tuple[float, ...] = (1.0, 0.1, 1e-2, 1e-4)
    duals_patience: int = 1000
    #: A first-order point with a larger gap or violation is worth no more than a sample's.
    useful_error: float = 1e-2
    #: A re-solve keeps the rows that would cross if a sample grew by this factor.
    resolve_drift: float = 0.3
    #: A factorisation may take this many multiplications, and this many more for each entry.
    #: Beyond that, the structure is one that a general sparse solver orders better.
    any_factor_cost: float = 5e7
    factor_cost_per_entry: float = 3e4
    #: Beside a general solver, terms merge from this many entries. A row counts this many more.
    least_to_merge: int = 150_000
    row_overhead: int = 16
    #: Branching repeats the cost of every row, and cones take more iterations over them.
    cost_of_branching: int = 4
    cost_of_cones: int = 2
    #: About how many times the master is solved, if it is solved with a working set.
    master_solves: int = 4
    #: With more variables a quadratic model is no cheaper than its band. It takes this many steps.
    newton_width: int = 300
    newton_steps: int = 12
    #: So many steps in a row that narrow no band end them, as under a maximum, which is not smooth.
    newton_patience: int = 3

    #: A small curved model with fewer integers is solved sooner than the kernels are loaded.
    fewest_integers: int = 12
    #: The tree's basis is dense. A wider model is only rounded, and a far wider one not even that.
    tree_width: int = 1500
    lifted_columns: int = 20_000
    #: A function with more outputs than this, and than there are variables, is cut as a whole.
    longest_lifted: int = 60
    #: Longer or larger sums of hinges are bounded by tangents instead.
    most_hinges: int = 60_000
    hinge_entries: float = 2e7
    pivots_per_inverse: int = 200
    #: After this many nodes, HiGHS takes over a linear model with few rows or with no point yet.
    tree_solves: int = 40_000
    rows_for_own_tree: int = 500
    #: Among unbounded integers, a tree of cone programs looks this long for its first point.
    unbounded_nodes: int = 2000
    #: The first searches free these multiples of the indicators in use, up to a share of them all.
    neighbourhoods: tuple[float, ...] = (1.5, 2.0, 3.0, 5.0)
    neighbourhood_share: float = 0.25
    neighbourhood_nodes: int = 300
    #: With less time than this, a first point is found before the tree's kernels are loaded.
    compiling_seconds: float = 60.0
    open_node_bytes: int = 200_000_000
    cuts_at_a_leaf: int = 5000
    cuts_before_branching: int = 200
    #: A node may branch once its tangents are within this many units of each term.
    branching_shortfall: float = 0.1

    # The certified loop.

    #: A working set is solved to this share of what the last one missed, and at least this closely.
    #: Solving each in full makes lasso_quantile and long_short_mandate a third slower.
    share_of_miss: float = 0.03
    rough_tolerance: float = 1e-2
    #: The first sample only shows where to look: solving it well costs ten_dense_caps a third.
    first_sample_tolerance: float = 0.2
    after_sample_tolerance: float = 3e-3
    #: How often a band around a good start is widened in place, when its solution overshoots.
    #: Without this, a tail beside a semidefinite term at 100,000 rows takes ten times as long.
    null_steps: int = 3
    #: A band narrows by this factor in each round, less what the rows that crossed ask for.
    exact_narrowing: int = 4
    #: After this many rounds that do not cut the miss to this share, no column is fixed any more.
    shrinking_patience: int = 2
    good_step: float = 0.5

    # The working set.

    #: Columns are screened once a Gram matrix of the dense data takes this many multiplications.
    costly_gram: float = 4e8
    #: The columns that are free at first, and those that are freed beyond the ones that want it.
    #: Without the spare ones index_universe takes eleven rounds for eight.
    first_columns: int = 100
    spare_columns: int = 30
    #: Each sample has this many times the rows of the one before, up to this share of all.
    sample_growth: int = 8
    largest_sample: float = 0.25
    #: A pass reads blocks of about this many numbers. A merge copies them, so its are smaller.
    pass_entries: int = 2_500_000
    merge_entries: int = 400_000
    #: The passes that one split of remote rows may take, each this much wider than the last.
    survey_attempts: int = 4
    survey_widening: int = 4
    #: The rows from which the threshold of remote losses is foreseen.
    survey_sample: int = 20_000
    #: Steps between points that are all but optimal still carry this share of a tail across.
    survey_half_width: float = 0.02

    # The first-order loop on the working set.

    #: A band narrows by this factor after a step that went as promised, and widens after a bad one.
    narrowing: int = 10
    widening: int = 3
    #: The most rounds of multipliers on a sample, and on a band.
    sample_rounds: int = 6
    band_rounds: int = 30
    #: While an evaluation reads fewer numbers, it is mostly Python's overhead, and bands pay later.
    costly_evaluation: int = 1_000_000
    #: A variable within this share of the usual size of a kink counts as on it.
    #: Without it the cvar_cap workload takes a tenth more steps.
    kink_margin: float = 0.02
    #: With fewer rows for each free variable, a sample of sparse data is unbounded.
    sampled_rows_per_column: int = 40
    #: At most this many columns enter for each that is active. The first sample prices them again.
    column_growth: float = 2.0
    column_rounds: int = 2
    #: The loosest tolerance of any solve, and that of a solve on a stratified band.
    loosest_tolerance: float = 3e-2
    stratified_tolerance: float = 2e-3

    # The method of multipliers, and L-BFGS within it.

    #: The smoothing, as a fraction of the spreads, and the factor by which a round narrows it.
    widest_smoothing: float = 0.3
    narrowest_smoothing: float = 1e-11
    smoothing_shrink: int = 3
    #: A round is solved to this share of the error that the round before left.
    inner_share: float = 0.1
    #: The proximal term gives a minimum to a sample that has none.
    first_proximal_weight: float = 0.03
    least_proximal_weight: float = 1e-9
    #: The pairs of steps and changes of gradient that correct the preconditioner.
    #: Without them long_short_mandate takes 60% more steps.
    lbfgs_memory: int = 20
    #: A round is solved when the decrease still predicted is this share of that achieved.
    #: Without this test the ridge workload takes a tenth more steps.
    settled_share: float = 1e-2
    #: Levenberg-Marquardt damping, which keeps a step within a few widths of the smoothing.
    #: Without it four_years takes a quarter more steps.
    damping: float = 0.002
    #: The barrier at kinks ahead, as a share of the last step's decrease.
    #: Without it four_years and index_universe take twice the steps.
    barrier: float = 0.04
    #: A row with less of its full curvature than this is left out of the preconditioner.
    #: With every row in, their sample is poorer, and four_years takes 50% more steps.
    least_barrier_share: float = 0.03
    #: A line search ends where the derivative is this share of what it was.
    flat_enough: float = 0.15
    #: With more variables a dense metric costs too much, and a structured one stands in.
    dense_limit: int = 2000
    #: Under a softmax, the columns of scores are factored together up to this many variables and
    #: columns. With a block for each column alone, MNIST takes over 15 times the steps.
    coupled_limit: int = 8000
    coupled_columns: int = 32
    #: The most rows, and entries, that a preconditioner keeps exactly.
    most_rank: int = 1000
    preconditioner_entries: int = 12_000_000

    # The interior-point method.

    #: The share of the way to the cones' boundary that a step takes.
    to_boundary: float = 0.995
    #: It has stalled after this many iterations, this many with no gain, or losing this factor.
    interior_iterations: int = 200
    interior_patience: int = 8
    diverged: float = 1e4
    #: Multipliers start this much larger where rows curve, since they can only creep upwards.
    #: Without it a tight limit on the tracking variance stalls, and a general solver takes over.
    curved_start: float = 200
    #: Steps creep from a start that is small beside the solution, so a stall gets a larger one.
    #: A linear program does not need it. A norm limit on features of unlike sizes does.
    restart_factor: float = 300
    #: Gondzio's correctors pay where a factorisation costs this many solves for each.
    solves_per_corrector: int = 4
    most_correctors: int = 2
    #: On the diagonal, relative to the sizes of variables and multipliers. Refinement undoes it.
    regularisation: float = 1e-11
    most_refinements: int = 4

    # The simplex method.

    #: The most variables from a cold start, and from a nearly optimal point.
    simplex_cold_width: int = 250
    simplex_warm_width: int = 400
    #: The most entries of its dense form. A row counts ten more, for its part in the ratio test.
    simplex_entries: int = 1_150_000
    #: With more pivots than this it is stalling among ties, and interior points are faster.
    pivots_per_variable: int = 30
    #: The updated inverse loses digits, and is computed afresh this often.
    pivots_per_refresh: int = 150

    # Spectral risks and drawdowns.

    #: A spectrum with more steps than this is one sort. One with fewer is a tail for each.
    most_tails: int = 4
    #: With more rows than this, bands beat sorting up to this many steps.
    longest_sort: int = 300_000
    most_tails_unsorted: int = 30
    #: With more rows, a sorting network is no fallback: a general solver would take minutes.
    longest_network: int = 1000
    #: With fewer days, exact solves on bands find the peaks sooner than first-order steps do.
    days_for_first_order: int = 60_000
    #: A day gets its peak as a candidate from this share of the least fall that carries weight.
    #: It saves the drawdown model a round.
    nearly_weighted: float = 0.8


tuning = Tuning()
