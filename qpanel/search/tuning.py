"""The numbers that steer the search. None can make an answer wrong; they only decide how soon it comes.

Lengths are in standard units, in which a typical change of the outcome is one.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The order of work
    rough_tol: float = 0.02  # of a width; enough to read a table or a figure by, so every end gets there first
    rough_picture: float = 0.15  # the undecided share of a first picture, which shows its shape
    fill_steps: int = 100  # for each projection or picture, since the bounds matter more than the inside
    reused_step_cost: float = 0.1  # of a step that solves no program
    pixels: int = 60  # along each side of a picture; finer patches could not be seen
    most_ties: tuple[int, int] = (100_000, 6_000)  # to settle every face, in one and in two dimensions

    # Programs, by their nonzeros
    first_budget: int = 150_000  # about a second; most points are decided by coarse programs of this size
    last_budget: int = 2_400_000  # a larger one takes minutes
    budget_growth: int = 4  # two rises span that range
    region_budget: int = 70_000  # growing a region is optional, so it never pays for a large program
    large_cell: int = 600  # residuals; beyond it a failure is grown into a region only when failures are sought

    # Regions around a decided point
    first_reach: float = 0.1  # a typical face of a small law is about this wide
    least_inner_reach: float = 1e-4  # below it a region is no better than the point's own face
    least_outer_reach: float = 1e-7  # the thickness at which a polyhedron counts as flat
    reach_growth: float = 3.0  # few trials must span several orders of magnitude
    failure_trials: int = 4  # each is a program, and later ones move the region's edge little
    reach_rates: tuple[float, float] = (0.2, 20.0)  # for a unit of misfit; one odd point must not mislead the next
    cone_trials: int = 3  # ways to part the periods into high and low ones

    # Stepping from a proved point towards an end
    first_stride: float = 0.6  # of the way that is left; a little over half, as outer bounds are mostly close
    least_stride: float = 0.02  # shorter steps gain less than any tolerance in use
    far_window: float = 100.0  # times the distance from the origin, for a vertex of an unbounded part
    furthest_window: float = 1e7  # past it, rounding swamps the tolerance of ties

    # Boxes of the coefficients that vary within a cell
    retighten_below: float = 0.7  # of its last size; a box that shrank less gets nearly the same half-spaces
    shrinking_fast: float = 0.5  # a box that shrank this much is tightened again before anything is proved in it
    small_cell: int = 200  # residuals; a check on such a cell is cheaper than splitting a box
    checked_boxes: tuple[float, float] = (0.5, 0.01)  # sizes below which checks take over: small cells, and large
    rows_a_dimension: int = 8  # a proved piece with more is pruned, as each row slows every later program
    near: float = 4.0  # most sets lie within it; beyond, the search goes by direction
    cone_growth: float = 4.0  # eight steps reach `furthest`
    furthest: float = 1e5  # a cone that survives so far is taken as a sign of no bound
    narrowest_cone: float = 1e-3  # narrower ones differ by less than the rounding of a direction


TUNING = Tuning()
