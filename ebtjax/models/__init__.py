"""Built-in models. Each uses only the public interface, so any of them can serve as a template."""

from ebtjax import Model

from . import responses
from ._blowfly import Blowfly
from ._chinook import Chinook, ChinookFood, ChinookSize
from ._coho import Coho, CohoNursery
from ._daphnia import Daphnia
from ._deb import StandardDEB
from ._disease import Disease
from ._exact_problem import ExactProblem
from ._fish_community import FishCommunity
from ._lake import Lake
from ._medfly import Medfly
from ._red_forest import RedForest
from ._salmon_matrices import ChinookMatrix, CohoMatrix
from ._seasonal_fish import SeasonalFish
from ._three_level import ThreeLevel
from ._unstructured import HarvestedLogistic, LotkaVolterra, RosenzweigMacArthur

# By the name that the command line knows them by.
BUILT_IN: dict[str, type[Model]] = {
    "daphnia": Daphnia,
    "coho": Coho,
    "coho-nursery": CohoNursery,
    "coho-matrix": CohoMatrix,
    "chinook": Chinook,
    "chinook-matrix": ChinookMatrix,
    "chinook-size": ChinookSize,
    "chinook-food": ChinookFood,
    "medfly": Medfly,
    "blowfly": Blowfly,
    "three-level": ThreeLevel,
    "red-forest": RedForest,
    "seasonal-fish": SeasonalFish,
    "lake": Lake,
    "disease": Disease,
    "standard-deb": StandardDEB,
    "fish-community": FishCommunity,
    "exact-problem": ExactProblem,
    "lotka-volterra": LotkaVolterra,
    "rosenzweig-macarthur": RosenzweigMacArthur,
    "harvested-logistic": HarvestedLogistic,
}

__all__ = [
    "BUILT_IN",
    "Blowfly",
    "Chinook",
    "ChinookFood",
    "ChinookMatrix",
    "ChinookSize",
    "Coho",
    "CohoMatrix",
    "CohoNursery",
    "Daphnia",
    "Disease",
    "ExactProblem",
    "FishCommunity",
    "HarvestedLogistic",
    "Lake",
    "LotkaVolterra",
    "Medfly",
    "RedForest",
    "RosenzweigMacArthur",
    "SeasonalFish",
    "StandardDEB",
    "ThreeLevel",
    "responses",
]
