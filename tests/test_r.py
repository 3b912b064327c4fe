"""The page on R runs as written, where R and reticulate are installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs" / "r.md"
DECAY = """
import ebtjax as ebt

class Decay(ebt.Model):
    k: float = 0.5
    environment, settings = {"stock": ""}, ebt.Settings(cycle=0.01)
    def dynamics(self, env): return {"stock": -self.k * env.stock}
"""
CHECKS = """
same <- sweep[sweep$mu == 0.13 & sweep$K == 0.25, ]
stopifnot(nrow(sweep) == 6 * 31, isTRUE(all.equal(same$number[order(same$time)], run$number)))
stopifnot(fit$ok, abs(estimates$estimate[1] - 0.13) < 0.003, nrow(frame(fit$residuals)) == 30)

reticulate::source_python("decay.py")
ponds <- data.frame(pond = factor(c("north", "south")), k = 1:2)
runs <- ebt$ensemble(Decay(), ponds, 0:1, start = list(stock = 2), seed = 1, steps = 2)
stopifnot(all(frame(runs$members_table())$pond == ponds$pond))
stopifnot(max(abs(frame(runs$member(1)$to_pandas())$stock - 2 * exp(-2 * 0:1))) < 1e-6)

# R's NA among whole numbers is the least integer to Python, and must not be taken for a count.
counts <- data.frame(time = 0:3, stock = c(1000L, NA, 250L, 125L))
fit <- ebt$fit(Decay(), counts, free = "k", start = list(stock = 1000), starts = 1)
stopifnot(abs(fit$parameters$k - log(2)) < 1e-4)
"""


def has_reticulate():
    check = ["Rscript", "-e", "library(reticulate)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


@pytest.mark.manual
def test_the_page_runs(tmp_path):
    if not has_reticulate():
        pytest.skip("needs R with reticulate")
    blocks = re.findall(r"^```r\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M)
    (tmp_path / "page.R").write_text("\n".join([*blocks, CHECKS]), encoding="utf-8")
    (tmp_path / "decay.py").write_text(DECAY, encoding="utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
