"""The models with flows, a root and many species, against other programs."""

import numpy as np

from .. import models
from . import answers
from .case import Case

# EBTtool's state on day 201 of the run Q075_TI010_Beta0001_IJ14 of de Roos's PSPM-disease.
_DISEASE_START = {
    "R": 1.2406288,
    "S": {
        "number": [
            1.8598, 1.75049, 1.71283, 1.62397, 1.52161, 1.40853, 1.286, 1.15721, 1.02076, 0.881286,
            0.739303, 0.593531, 0.446277, 0.301969, 0.165334, 0.0502727, 0.000704871, 0.0242699,
            0.0592227, 0.094697, 0.130704, 0.167255, 0.204361, 0.242036, 0.280291, 39.1581,
        ],
        "x": [
            0.0205062, 0.0616265, 0.102488, 0.143136, 0.18343, 0.223309, 0.26275, 0.301721,
            0.340165, 0.37807, 0.415441, 0.452234, 0.488239, 0.523109, 0.555965, 0.583416, 2.02545,
            2.04691, 2.07826, 2.11163, 2.14561, 2.18002, 2.21478, 2.24989, 2.28533, 2.3025851,
        ],
    },
    "I": {
        "number": [
            0.00652605, 0.0123526, 0.0120869, 0.0114598, 0.0107375, 0.00993952, 0.00907488,
            0.00816606, 0.00720317, 0.00621895, 0.00521702, 0.00418835, 0.00314923, 0.0021309,
            0.00116671, 0.000354758, 4.97404e-06, 0.000171265, 0.000417915, 0.000668246,
            0.000922334, 0.00118026, 0.00144211, 0.00170797, 0.00197792, 0.00225206, 0.269138,
            13.817,
        ],
        "x": [
            0.0129125, 0.0408762, 0.0817323, 0.122365, 0.162635, 0.202493, 0.241882, 0.280797,
            0.319156, 0.356945, 0.394091, 0.430475, 0.465612, 0.497994, 0.5202, 0.542131, 1.98417,
            2.00562, 2.03698, 2.07034, 2.10433, 2.1447, 2.18439, 2.22231, 2.25952, 2.29237,
            2.3025851, -2.21291,
        ],
    },
}  # fmt: skip
# Every 10 days from then on, by a separate program on grids that is extrapolated to no step; good
# to 1e-4. EBTtool's own output is 3.3e-3 off this in the biomass of the infected.
_DISEASE = {
    "R": [
        1.24063, 1.18497, 1.11315, 1.13628, 1.27723, 1.2431, 1.12548, 1.16155, 1.2694, 1.23196,
        1.14675,
    ],
    "S_number": [
        56.8808, 66.4498, 56.0122, 41.7484, 47.303, 59.2398, 51.8838, 42.0557, 46.5742, 56.2928,
        50.4631,
    ],
    "I_number": [
        14.2068, 17.3376, 18.4229, 16.2651, 15.0868, 16.6176, 17.3139, 15.7464, 14.9494, 16.2404,
        16.6928,
    ],
    "S_biomass": [
        42.3302, 36.949, 33.4819, 31.8796, 30.9887, 30.3061, 30.0276, 29.9946, 29.8197, 29.5233,
        29.5465,
    ],
    "I_biomass": [
        0.443698, 4.21533, 5.80951, 6.28, 6.57261, 6.90793, 7.00024, 6.94905, 7.04289, 7.23887,
        7.18658,
    ],
}  # fmt: skip
# Each species' biomass in mg/m³ after 2, 4 and 6 years, by a separate NumPy program; good to 1e-4.
_FISH = np.array([
    [0.39844, 0.05273, 0.00851], [0.57872, 0.11604, 0.01125], [0.90899, 0.37664, 0.10404],
    [1.33427, 0.88378, 0.58146], [1.83189, 1.59372, 1.32897], [2.31464, 2.48282, 2.21507],
    [2.66078, 3.09896, 3.02518], [2.84496, 3.27040, 3.12987], [2.95705, 3.47613, 3.30839],
    [3.04107, 3.67125, 3.59303], [3.11619, 3.82119, 3.83184], [3.19145, 3.94264, 4.01440],
])  # fmt: skip
_FISH_MASS = {f"fish_mass[{k}]": own / 1000 for k, own in enumerate(_FISH)}
_DEB = ("x", "number", "birth_rate", "egg_reserve")


def cases() -> dict[str, Case]:
    deb = models.StandardDEB()
    return {
        "disease": Case(
            model=models.Disease(), against="a separate program on grids", start=_DISEASE_START,
            every=10.0, until=100.0, bound=1e-3, answer=lambda times: _DISEASE,
        ),
        "standard-deb": Case(
            model=deb, against="equilibrium, by SciPy", every=100.0, until=300.0, bound=1e-3,
            answer=lambda times: answers.deb_equilibrium(deb),
            summary=lambda outputs: {name: outputs[name][-1] for name in _DEB},
        ),
        "fish-community": Case(
            model=models.FishCommunity(), against="a separate NumPy program",
            every=2.0, until=6.0, bound=1e-3, answer=lambda times: _FISH_MASS,
            summary=lambda outputs: {name: outputs[name][1:] for name in _FISH_MASS},
        ),
    }  # fmt: skip
