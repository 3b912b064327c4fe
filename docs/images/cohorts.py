"""Draws cohorts.png: a run of Daphnia with so long a cohort cycle that each cohort can be seen."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import ebtjax as ebt
from ebtjax.models import Daphnia

CYCLE, FIRST, LAST = 2.0, 60.0, 121.5

ebt.configure()
model = Daphnia(mu=0.11, resource="logistic")
times = np.r_[0, FIRST : LAST + 0.01 : 0.125]
run = ebt.simulate(model, times, cycle=CYCLE, steps=8, capacity=64, tolerance=np.inf, cohorts=True)
number, length = np.asarray(run["cohort_number"][1:]), np.asarray(run["cohort_length"][1:])
shown, colours = number > 0.01, LogNorm(0.01, 4)

figure, (paths, census) = plt.subplots(
    1, 2, figsize=(9, 3.6), sharey=True, width_ratios=[3, 1], layout="constrained"
)
days = np.broadcast_to(times[1:, None], number.shape)
size = 0.5 + 7 * number[shown]
paths.scatter(days[shown], length[shown], size, number[shown], cmap="Blues", norm=colours, lw=0)
paths.set(xlabel="time (d)", ylabel="length (mm)", xlim=(FIRST, LAST), ylim=(0.55, 1.7))
paths.set_title("Each line is a cohort of water fleas; it fades as they die", loc="left", size=11)
census.text(0.97, 1.41, "adults", transform=census.get_yaxis_transform(), ha="right", color="C3")

last = shown[-1]
census.barh(length[-1, last], number[-1, last], height=0.018)
youngest = length[-1, last].argmin()
x, y = number[-1, last][youngest], length[-1, last][youngest]
census.barh(y, x, height=0.018, color="C1")
census.annotate("newborns collect here", (0.05, y - 0.025), va="top", color="C1")
census.set(xlabel="number in the cohort (1/L)")
census.set_title("The cohorts at the end", loc="left", size=11)
for ax in (paths, census):
    ax.axhline(model.l_j, color="C3", linestyle="--", linewidth=0.8)
figure.savefig("cohorts.png")
