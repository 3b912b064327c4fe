import pytest


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes as a file, and return its path."""

    def save(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def disease_files(saved):
    """Laid out like the files of PSPM-disease: two populations, and a bifurcation run.

    The second population is empty, and its row is set with spaces where the others have tabs.
    """
    rows = [f"{k / 2:.10f}\t{k / 20:.10f}\t{k / 200:.10f}\t0.000000E+00" for k in range(1, 356)]
    rows.append("2.661443E+04\t100.0000000000\t2.3000000000\t1.0000000000")
    empty = "0.0000000000    0.0500000000   0.0050000000    0.000000E+00"
    isf = "\n\n".join(["0.000000\t0.9500000000", "\n".join(rows), empty, ""])
    cvf = [
        '"Integration accuracy"              1.0E-7',
        '"Cohort cycle"                      0.05',
        '"Identity with zero"                1.0E-5',
        '"Maximum time/Period of a change"   2000.0\n',
        '"Output interval"                   1.0',
        '"State interval, 0 for none"        2000.0',
        '"Fewest individuals"                1.0E-4  1.0E-4\n',
    ]
    for kind in ("Relative", "Absolute"):
        cvf += [f'"{kind} tolerances #0"   0.0   0.0', '"                    #1"   0.0   0.0']
    cvf += [f'"[{k:2}] Rate   P{k} = 1.0   "   {0.75 if k == 5 else 0.1}' for k in range(17)]
    settings = ("16", "2.0E-5", "6.0E-3", "0", "0.0", "0.0")
    cvf += [f'\n"[{k}] Bifurcation, 0 or 1 "   {x}' for k, x in enumerate(settings, -6)]
    return {"isf": saved(isf, "disease.isf"), "cvf": saved("\n".join(cvf) + "\n\n", "disease.cvf")}
