"""Makes every reference table again, with NumPy and SciPy alone."""

import argparse
import itertools
import json
from pathlib import Path

import chinook
import daphnia
import numpy as np
import published

CHANGES = [
    {},
    {"mu": 0.11},
    {"mu": 0.15},
    *({"mu": x, "resource": "logistic"} for x in (0.11, 0.2)),
]


def write_csv(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=header, comments="")


def write_daphnia(folder, days, steps_a_day):
    default = daphnia.Daphnia()
    facts = {
        "defaults": default._asdict(),
        "constant_food": [daphnia.constant_food(default, x) for x in (0.12, 0.164, 0.25, 1.0)],
        "equilibria": [daphnia.equilibrium(**changes) for changes in CHANGES],
        "logistic_boundaries": [*map(daphnia.boundaries, (0.05, 0.08, 0.11, 0.15, 0.2, 0.25, 0.3))],
        "logistic_gradients": daphnia.gradients(steps_a_day // 4, mu=0.13, K=0.25, l_j=1.4),
    }
    (folder / "daphnia.json").write_text(json.dumps(facts, indent=1))
    # On semi-chemostat food, growth stalls right at maturation, which magnifies errors.
    times, rows = np.arange(days + 1), daphnia.run(default, days, 16 * steps_a_day)
    write_csv(folder / "daphnia_default.csv", "time,food,number", times, rows)
    grid = np.round([*itertools.product(np.linspace(0.1, 0.18, 4), np.linspace(0.2, 0.26, 4))], 6)
    write_csv(folder / "sweep_parameters.csv", "mu,K", grid)
    members = [daphnia.Daphnia(mu=mu, K=K, resource="logistic") for mu, K in grid.tolist()]
    rows = np.vstack([daphnia.run(member, days, steps_a_day) for member in members])
    keys = [*itertools.product(range(len(grid)), times)]
    write_csv(folder / "sweep_solutions.csv", "member,time,food,number", keys, rows)


def write_published(folder, share):
    for name, first, every, rows in (
        ("deb", 0, 1, published.deb(days=150 // share)),
        ("disease", 201, 1, published.disease(days=100 // share)),
        ("sea_bass", 0, 10, published.sea_bass(years=40 // share)),
    ):
        header = (published.FOLDER / f"{name}.csv").read_text(encoding="utf-8").splitlines()[0]
        write_csv(folder / f"{name}.csv", header, first + every * np.arange(len(rows)), rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="where to write the tables")
parser.add_argument("--quick", action="store_true", help="only the beginning of each run")
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
salmon = {"chinook_size": chinook.without_food(), "chinook_food": chinook.with_food(years=30)}
(options.folder / "salmon.json").write_text(json.dumps(salmon, indent=1))
write_daphnia(options.folder, *((20, 128) if options.quick else (365, 256)))
write_published(options.folder, 5 if options.quick else 1)
