"""Curves of equilibria along one parameter, and of their special points along two.

Both are followed by pseudo-arclength continuation, on the host. A special point is where a test
function changes sign; adding that function to the equations gives the curve of such points
(Kuznetsov 2004, Elements of Applied Bifurcation Theory, ch. 10). Begin with `continuation.py`.

    problem.py          what the method needs of a model; the layout of a position
    constant.py         that, for constant equilibria
    periodic.py         that, for fixed points of the period map
    defining_system.py  the equations of a curve, their corrector, and the test functions
    arclength.py        the predictor and its step control: one curve
    special_points.py   invasion points, folds, Hopf points and flips along a curve
    branches.py         goes from each branch to those that it meets
    results.py          points, branches and diagrams, as a user gets them
    continuation.py     the public function for one parameter
    boundary.py         the public function for two
"""
