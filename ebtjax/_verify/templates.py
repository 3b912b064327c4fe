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
# Its output every 10 days from then on; good to about 3e-3.
_DISEASE = {
    "R": [
        1.24063, 1.18502, 1.11316, 1.1362, 1.27772, 1.24295, 1.12516, 1.16187, 1.27004, 1.23157,
        1.14629,
    ],
    "S_number": [
        56.8808, 66.4646, 56.0256, 41.7645, 47.3742, 59.3223, 51.9072, 42.0759, 46.6765, 56.4041,
        50.4895,
    ],
    "I_number": [
        14.2068, 17.3381, 18.4261, 16.2692, 15.0901, 16.6251, 17.3189, 15.745, 14.949, 16.2469,
        16.6936,
    ],
    "S_biomass": [
        42.3295, 36.9515, 33.4859, 31.8863, 31.0065, 30.3345, 30.0562, 30.0223, 29.8534, 29.5636,
        29.5857,
    ],
    "I_biomass": [
        0.443677, 4.21266, 5.80553, 6.27392, 6.559, 6.88945, 6.98333, 6.93218, 7.02194, 7.21485,
        7.16423,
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
            model=models.Disease(), against="a run of EBTtool", start=_DISEASE_START,
            every=10.0, until=100.0, bound=3e-3, is_rough=True, answer=lambda times: _DISEASE,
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
