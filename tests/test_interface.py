"""What was released keeps working. Add to these lists; never remove, rename or reorder.

An entry is one line, and goes on in the indented lines below it.
"""

import ast
import dataclasses
import importlib.util
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import ebtjax as ebt
from ebtjax import _cli
from ebtjax._accuracy.compare import Comparison, Pair
from ebtjax._accuracy.convergence import Convergence
from ebtjax._accuracy.cross_check import CrossCheck
from ebtjax._analysis.continuation.boundary import Boundary
from ebtjax._analysis.continuation.results import Branch, Diagram, Point
from ebtjax._analysis.equilibrium.equilibrium import Equilibrium
from ebtjax._analysis.evolution.evolution import Evolution
from ebtjax._analysis.evolution.invasibility import Invasibility
from ebtjax._analysis.evolution.singular import SingularStrategy
from ebtjax._analysis.evolution.singular_curve import SingularCurve, Strategies, Transition
from ebtjax._analysis.life_history.life_history import LifeHistory
from ebtjax._analysis.stability.stability import Stability
from ebtjax._attractors.result import Attractors
from ebtjax._attractors.series import Behaviour
from ebtjax._ensemble.sobol import Indices, SobolIndices
from ebtjax._fitting.gradients.check import Finding, GradientCheck
from ebtjax._fitting.gradients.sensitivity import Sensitivity
from ebtjax._fitting.inference.profile import Profile
from ebtjax._fitting.inference.result import Fit
from ebtjax.io._ebttool.controls import EbtToolBifurcation, EbtToolControls
from ebtjax.io._ebttool.exchange import EbtToolRun
from ebtjax.io._ebttool.states import EbtToolCohorts, EbtToolState

NAMES = """
Condition(name, on, *, above=None, below=None)
EbtError
Ensemble
Flow(*, rate, to=None, arrival=None)
InputError
Limit(on, *, above=None, below=None)
Model
ModelError
Noise(mean, sd, *, every, distribution="normal")
Population
Pulse(*, every=None, offset=0.0, at=None, first=None, last=None, when=None, above=None, below=None,
    offspring=None, survival=None, change=None, divide=None, move=None, to=None, arrival=None,
    stock=None, environment=None)
Run
Settings(*, cycle=None, capacity=128, steps=1, solver="ralston", controller=None, max_steps=256,
    scheme="width", merge="similar", tolerance=0.02, step_error=None)
SolverError
Stage(name, on=None, *, above=None, below=None, for_good=False, jump=None)
State
Table(times, values, *, interpolation="linear")
attractors(model, members=1, *, transient, duration=None, carry=False, invaders=1e-06, outputs=None,
    resolution=0.01, start=None, start_time=None, progress=None, **options)
evolution(model, traits, times, *, covariance=None, bounds=None, **options)
growth_rate(model, *, population=None, period=None, start=None, max_error=0.001, **settings)
invasibility(model, ranges, *, count=None, **options)
invasion_fitness(model, mutant, **options)
selection_gradient(model, traits, **options)
singular_curve(model, traits, ranges, *, bounds=None, step=0.05, **options)
singular_strategy(model, traits, guess=None, *, bounds=None, **options)
boundary(model, kind, ranges, *, step=0.05, period=None, **settings)
check_gradients(model, times, parameters=None, *, max_error=0.02, reverse=False, **options)
compare(run, table, *, columns=None)
configure(*, precision="float64", cache=True, cache_limit=2000000000.0)
continuation(model, ranges, *, guess=None, stability=True, step=0.05, period=None, **settings)
convergence(model, times, *, max_error=0.001, outputs=None, **options)
cross_check(model, times, *, start=None, max_error=None, outputs=None, max_pieces=None, **options)
density(function, *, cohorts=64, **i_states)
derived(unit="")
each(values, names=None)
ensemble(model, members, times, *, start=None, summary=None, keep_final=True, chunk=None,
    devices=None, client=None, progress=None, check=True, **options)
equilibrium(model, *, guess=None, period=None, check=True, **settings)
fit(model, data, free=(), *, separate=(), errors="normal", scales=None, bounds=None, priors=None,
    smooth=(), random=(), index=(), totals=None, selectivity=None, size_cv=None,
    detection_limits=None, outputs=None, series=None, start_time=None, method="auto", starts=8,
    spread=1.5, max_runs=None, level=0.95, **options)
grid(axes=None, /, **named)
interaction(unit="", *, among=(), above=None, below=None, prey=None, predators=None,
    kernel="preference")
latin_hypercube(ranges, count, *, seed=0)
life_history(model, environment=None, *, population=None, birth_state=0, spawning=0)
likelihood(model, data, *, errors="normal", priors=None, smooth=(), random=(), index=(),
    totals=None, selectivity=None, size_cv=None, detection_limits=None, outputs=None, series=None,
    start_time=None, **options)
option(default, description, *, choices=())
parameter(default, unit, description, *, minimum=0.0, maximum=None, positive=False)
root(function, low, high)
sensitivity(model, times, parameters=None, *, change=None, **options)
simulate(model, times, *, start=None, max_error=None, cycle=None, capacity=None, solver=None,
    outputs=None, histogram=None, cohorts=False, seed=0, check=True, settings=None, max_work=None,
    **changes)
sobol(ranges, count, *, seed=0)
sobol_indices(model, ranges, times, *, summary, count=1024, level=0.95, seed=0, **options)
stability(model, *, guess=None, count=6, period=None, **settings)
total(unit="")
io.load_state(path)
io.read_cvf(path, *, parameters, i_state_dim, population_nr=1, ignore_surplus=False, encoding=None)
io.read_ebttool(model, *, isf=None, cvf=None, environment=None, i_states=None, parameters=None,
    i_state_dim=None, ignore_surplus=False)
io.read_forcing(path, model, *, interpolation="linear", columns=None, **options)
io.read_isf(path, *, environ_dim, i_state_dim, i_const_dim=0, population_nr=1, ignore_surplus=False)
io.read_members(path, model, *, labels=(), **options)
io.read_out(path, *, outputs, parameter=None, run=None, ignore_surplus=False,
    memory_limit=2000000000.0)
io.read_start(path, model, **options)
io.read_table(path, *, names=None, text=(), required=(), allow_missing=True, time_column=None,
    origin=None, time_unit="day", date_order=None, separator=None, decimal=None, encoding=None,
    sheet=None, header_line=None, row_names=None, comments=None, memory_limit=2000000000.0)
io.save(result, path, *, overwrite=False)
io.save_state(state, path, *, overwrite=False)
io.stream(model, members, times, path, *, client=None, block=None, overwrite=False, start=None,
    keep_final=False, progress=None, check=True, **options)
io.write_ebttool(model, state, *, isf=None, cvf=None, times=None, cycle=None, environment=None,
    i_states=None, parameters=None, i_state_dim=None, overwrite=False)
io.write_isf(state, path, *, overwrite=False)
io.write_table(table, path, *, overwrite=False)
plot.attractors(result, output=None, *, beside=None, ax=None)
plot.bands(runs, outputs=None, *, levels=(0.5, 0.9), ax=None)
plot.evolution(result, outputs=None, *, ax=None)
plot.invasibility(result, *, ax=None)
plot.invasion_fitness(model, ranges, *, ax=None, **options)
plot.singular_curve(result, output=None, *, ax=None)
plot.singular_strategy(result, trait=None, *, ax=None)
plot.boundary(*boundaries, ax=None)
plot.compare(result, *, ax=None)
plot.continuation(result, output=None, *, ax=None)
plot.distribution(run, i_state=None, *, ax=None)
plot.equilibrium(result, i_state=None, *, population=None, ax=None)
plot.curve(result, name, *, at=None, series=None, ax=None)
plot.fit(result, *, ax=None)
plot.life_history(result, columns=None, *, ax=None)
plot.parameter_map(runs, output=None, *, x=None, y=None, statistic="mean", after=None, ax=None)
plot.profile(result, *, ax=None)
plot.sensitivity(result, output=None, *, ax=None)
plot.size_spectrum(run, i_state=None, *, ax=None)
plot.sobol_indices(result, summary=None, *, ax=None)
plot.stability(result, *, ax=None)
plot.time_series(run, outputs=None, *, ax=None)
responses.hatching_time(temperature, *, at_zero=12.0, decline=0.11)
responses.monod(concentration, half_saturation)
responses.photoperiod(day, *, amplitude=0.125)
responses.q10(temperature, factor=2.0, *, reference=0.0)
responses.radiation(day, cloud=0.0, *, winter=306.0, summer=1049.0)
responses.seasonal(day, *, mean, amplitude, lowest_on)
responses.seasonal_temperature(day, *, mean=11.5, amplitude=8.5, coldest_on=40.0)
responses.steele(light, optimum)
responses.threshold_feeding(food, threshold, half_saturation)
"""

ATTRIBUTES = """
Population: i_constants i_state number_unit birth(env) fecundity(i, env) growth(i, env) inflow(env)
    mortality(i, env) flows() pulses() replace(**changes) stages()
Model: environment settings signed time_unit dynamics(env) populations() start()
Settings: capacity controller cycle max_steps merge scheme solver step_error steps tolerance
    replace(**changes) allowed_step_error
Run: cause error failure_time final message model ok refined seed settings status times units
    edges(i_state) keys() species(output) to_pandas() to_xarray()
Ensemble: failures labels parameters member(index) members_table()
State: environment members time as_start() cohorts(population=None)
SobolIndices: level runs to_pandas()
Indices: first_order first_order_high first_order_low total total_high total_low
Sensitivity: change outputs parameters time_unit times to_pandas()
GradientCheck: findings message ok
Finding: autodiff cause differences error ok
Fit: agreed aic correlations errors failed intervals level log_likelihood message model models ok
    parameters residuals run_count scales standard_errors start_times starts warnings profile(name,
    values=None) simulate(times=None, *, series=None, **options) to_pandas() error settings
    method curve(name, *, series=None) draws(count=200, *, series=None, seed=0) ensemble(times=None,
    *, draws=200, changes=None, series=None, seed=0, **options)
Profile: estimate interval level log_likelihood maximum name threshold unit values
LifeHistory: R0 age_at_stage at_death at_first_reproduction generation_time growth_rate multiplier
    units derivatives(of="growth_rate") to_pandas(ages=None)
Equilibrium: absent message ok period positive units as_start() cohorts(population=None) keys()
    to_pandas(population=None)
Stability: bound eigenvalues equilibrium multipliers period stable time_unit verdict
Invasibility: coexist fitness invades measure model_name to_pandas() trait unit unstable values
SingularStrategy: jacobian keys() kind measure message model mutant_curvature resident_curvature
    stable traits units
SingularCurve: branches model_name parameter points to_pandas() traits units
Strategies: complete keys() kinds
Transition: keys() kinds
Evolution: keys() message model_name ok times to_pandas() traits units
Diagram: branches model_name parameters points units to_pandas()
Boundary: branches kind model_name parameters units at(**value) to_pandas()
Branch: absent complete frequency label stable keys()
Point: absent frequency invader kind label keys()
Attractors: direction hysteresis labels message model_name ok parameters period resolution units
    verdict keys() to_pandas() error inaccuracy max_error refined
Behaviour: maximum mean minimum period verdict
Convergence: capacity capacity_error cycle cycle_error error errors max_error message model_name ok
    order settings
CrossCheck: accuracies accuracy error errors max_error message ok pieces reference run times
    worst_output worst_time to_pandas()
Comparison: error errors model_name notes pairs time_unit to_pandas()
Pair: deviation ours theirs times unit
EbtToolRun: model options start time times
EbtToolState: environment populations time
EbtToolCohorts: i_constants i_states number
EbtToolControls: absolute_tolerances accuracy bifurcation cycle labels max_time minimum_number
    output_interval parameters relative_tolerances state_interval zero_tolerance
EbtToolBifurcation: final_value logarithmic output_period parameter state_period step
"""

MODELS = """
daphnia Daphnia: nu F_h l_b l_j l_m gamma r_m mu K rho resource
coho Coho: E d_0 d_1 d_2
coho-nursery CohoNursery: E mu_0 mu_1
coho-matrix CohoMatrix: f s_j s_a c recruitment
chinook Chinook: h E d_0 d_1
chinook-matrix ChinookMatrix: f s_j s_a h
chinook-size ChinookSize: h s_0 gamma beta mu_0 mu_inf s_mu s_inf
chinook-food ChinookFood: h s_0 gamma beta mu_0 mu_inf s_mu s_m alpha F_h rho K
medfly Medfly: beta_0 beta_1 a_j mu_0 mu_1
blowfly Blowfly: P N_0 tau delta
three-level ThreeLevel: rho R_max R_h l_b l_v l_j l_m omega I_max gamma r_m mu a T_h epsilon delta
red-forest RedForest: m_0 g_0 phi_g a_0 phi_a alpha mu
seasonal-fish SeasonalFish: rho K w_prey A_max w_opt alpha xi_1 xi_2 xi_3 xi_4 k_e m_1 m_2 w_b x_f
    q_j q_a q_s q_min k_r mu s beta sigma delta phi epsilon season cannibalism
lake Lake: temperature cloud z_upper z_lower flow flow_swing P_in A_in mixing mixing_swing clarity
    g_diatom g_dino K_diatom K_dino I_diatom I_dino Q_diatom Q_dino loss sinking m_egg m_adult
    ration b F_min F_h edibility sigma respiration Q settling mu H_0
disease Disease: rho R_max s_b s_m M q H sigma T T_I mu mu_I beta recovery
standard-deb StandardDEB: p_Am v kappa p_M E_G k_J E_Hb E_Hp kappa_R e_b h_a s_G h_b supply h_X
    clearance
fish-community FishCommunity: species smallest largest egg beta sigma gamma q h n alpha k eta
    epsilon R_max mu_0 xi kappa r_0 F L_50
exact-problem ExactProblem: k
lotka-volterra LotkaVolterra: r a c m
rosenzweig-macarthur RosenzweigMacArthur: rho K I_max F_h epsilon mu
harvested-logistic HarvestedLogistic: r K h H h_max amplitude period oscillating
"""

FLAG_GROUPS = """
SETTINGS: --cycle --capacity --steps --solver --rtol --max-steps --scheme --merge --tolerance
    --step-error
    --precision
TABLES: --separator --decimal --encoding --sheet --header-line --row-names --no-row-names
    --comments --no-comments --time-column --origin --date-order --time-unit --memory-limit
SCENARIO: --set --start --ignore-surplus --forcing --forcing-column --interpolation --noise --seed
    TABLES SETTINGS
ACCURACY: --max-error --max-work
TIMES: --until --every --from
MEMBERS: --table --label --grid --latin-hypercube --sobol --range --replicates
FITNESS: SETTINGS --attractor --guess --json --max-error --measure --no-stability --period
    --population --set --stability
FILES: --out --plot --overwrite
RESULTS: --outputs --histogram --cohorts --save-state FILES
"""

COMMANDS = """
models model: --json --set
run model: ACCURACY SCENARIO TIMES RESULTS --json
sweep model: SCENARIO TIMES MEMBERS RESULTS --after --block --chunk --json --scheduler --summary
    ACCURACY
sobol-indices model: SCENARIO TIMES FILES --after --count --json --level --range --summary ACCURACY
life-history model: FILES --at --birth-state --derivatives --json --population --set --spawning
equilibrium model: SETTINGS FILES --guess --json --period --population --set
stability model: SETTINGS --count --guess --json --overwrite --period --plot --set
continuation model: SETTINGS FILES --guess --json --no-stability --period --range --set --show
    --stability --step
growth-rate model: SETTINGS --json --max-error --period --population --set
invasion-fitness model: FITNESS --mutant --overwrite --plot
singular-strategy model: FITNESS --bounds --overwrite --plot --traits
singular-curve model: FITNESS FILES --bounds --range --show --step --traits
invasibility model: FITNESS FILES --count --range
evolution model: FITNESS FILES TIMES --bounds --covariance --traits
boundary model kind: SETTINGS FILES --json --period --range --set --step
attractors model: SCENARIO MEMBERS FILES --carry --duration --from --invaders --json --outputs
    --beside --beside-outputs --run
    --resolution --transient ACCURACY
fit model data: SCENARIO FILES --bounds --errors --free --from --histogram --json --level --max-runs
    --method --only --outputs --profile --residuals --scales --separate --series --spread --starts
    --until --priors --smooth --random --index --totals --selectivity --size-cv --detection-limits
    ACCURACY
check-gradients model: SCENARIO TIMES --json --max-error --outputs --parameters --reverse
verify model: --json
convergence model: SCENARIO TIMES --json --max-error --outputs
cross-check model: SCENARIO TIMES --json --max-error --max-pieces --outputs
compare model table: SCENARIO --column --every --from --json --max-error --outputs --overwrite
    --plot --run
"""

# Each may import only those in the rows above its own.
LAYERS = [
    "_errors _text _cache",
    "_model",
    "_data",
    "_engine",
    "_configure",
    "_ensemble",
    "_fitting _analysis _attractors _accuracy",
    "__init__",
    "models io plot",
    "_verify",
    "_cli",
    "__main__",
]

MODULES = {"": ebt, "io.": ebt.io, "plot.": ebt.plot, "responses.": ebt.models.responses}
RESULTS = [
    ebt.Run, ebt.Ensemble, ebt.State, SobolIndices, Indices, Sensitivity, GradientCheck, Finding,
    Fit, Profile, LifeHistory, Equilibrium, Stability, Diagram, Boundary, Branch, Point, Attractors,
    Behaviour, Convergence, CrossCheck, Comparison, Pair, EbtToolRun, EbtToolState,
    EbtToolCohorts, EbtToolControls, EbtToolBifurcation,
    Invasibility, SingularStrategy, SingularCurve, Strategies, Transition, Evolution,
]  # fmt: skip
CLASSES = [ebt.Population, ebt.Model, ebt.Settings, *RESULTS]
PACKAGE = Path(ebt.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"


def entries(text):
    return re.sub(r"\n +", " ", text.strip()).splitlines()


def by_heading(text):
    """From entries such as `Run: ok edges(i_state)`."""
    pairs = (entry.split(":", 1) for entry in entries(text))
    return {name: set(re.findall(r"[-\w]+(?:\([^)]*\))?", rest)) for name, rest in pairs}


def spelled(name, function):
    """As a user writes it: with kinds and defaults, but without `self` and types."""
    kept = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in kept])
    return name + str(bare).replace("'", '"')


def public_names(module):
    for name in module.__all__:
        found = getattr(module, name)
        if not inspect.isclass(found):
            yield spelled(name, found)
        elif issubclass(found, Exception | ebt.Population | ebt.Run | ebt.State):
            yield name  # raised, subclassed or returned, but not called
        else:
            yield spelled(name, found.__init__)


def attributes(cls):
    """Those that it adds to a public base class."""
    declared = {name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())}
    names = {n for n in (declared | set(dir(cls))) - set(dir(tuple)) if not n.startswith("_")}
    methods = {name for name in names if inspect.isfunction(inspect.getattr_static(cls, name, 0))}
    found = (names - methods) | {spelled(name, getattr(cls, name)) for name in methods}
    return found - (attributes(cls.__base__) if cls.__base__ in CLASSES else set())


def help_of(command, capsys):
    assert _cli.main([command, "--help"]) == 0
    return capsys.readouterr().out


def arguments_and_flags(text):
    usage = text.partition("\n")[0].partition("[OPTIONS]")[2]
    rows = re.findall(r"^  (--\S+)(?: / (--\S+))?", text.partition("Options:")[2], re.M)
    return re.findall(r"\w+", usage.lower()), {flag for row in rows for flag in row if flag}


def imports():
    """Each file's part of the package, and the full path of everything that it imports from it."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(["ebtjax", *parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            for alias in node.names:
                name = alias.name
                if isinstance(node, ast.ImportFrom):
                    name = "." * node.level + ".".join(filter(None, [node.module, name]))
                root, *rest = importlib.util.resolve_name(name, package).split(".")
                if root == "ebtjax":
                    yield parts[0], rest if rest and rest[0] not in ebt.__all__ else ["__init__"]


def test_names_and_signatures():
    found = {prefix + name for prefix, module in MODULES.items() for name in public_names(module)}
    assert found == set(entries(NAMES))
    assert len(ebt.__all__) <= 55


def test_attributes_and_methods():
    assert {cls.__name__: attributes(cls) for cls in CLASSES} == by_heading(ATTRIBUTES)


def test_built_in_models():
    built_in = ebt.models.BUILT_IN
    found = {
        f"{name} {cls.__name__}": {field.name for field in dataclasses.fields(cls)}
        for name, cls in built_in.items()
    }
    assert found == by_heading(MODELS)
    classes = {cls.__name__ for cls in built_in.values()}
    assert set(ebt.models.__all__) == {"BUILT_IN", "responses", *classes}


def test_commands_and_flags(capsys):
    groups = by_heading(FLAG_GROUPS)

    def expanded(words):
        return set().union(*(expanded(groups[w]) if w in groups else {w} for w in words))

    found = {}
    for name in _cli.COMMANDS:
        text = help_of(name, capsys)
        assert f"ebtjax {name}" in text.partition("Example:")[2]
        arguments, flags = arguments_and_flags(text)
        found[" ".join([name, *arguments])] = flags
    assert found == {name: expanded(words) for name, words in by_heading(COMMANDS).items()}


def test_the_reference_is_complete_and_true():
    page = (DOCS / "reference.md").read_text(encoding="utf-8")
    names = [name for module in MODULES.values() for name in public_names(module)]
    assert [name for name in names + ebt.models.__all__ if f"`{name}`" not in page] == []
    results = page.partition("## Results")[2]
    for cls in RESULTS:
        (row,) = re.findall(rf"^\| `{cls.__name__}` .*", results, re.M)
        assert set(re.findall(r"`([^`]+)`", row.split("|")[-2])) == attributes(cls)


def test_the_manual_lists_every_command():
    page = (DOCS / "command-line.md").read_text(encoding="utf-8")
    assert [name for name in _cli.COMMANDS if not re.search(rf"^\| `{name}[ `]", page, re.M)] == []


def test_layers_import_one_way_and_no_private_name():
    rank = {name: row for row, names in enumerate(LAYERS) for name in names.split()}
    across = {(own, *path) for own, path in imports() if path[0] != own}
    assert ("_engine", "_model", "model", "Model") in across
    assert {each[:2] for each in across if rank[each[1]] >= rank[each[0]]} == set()
    assert {each[1] for each in across if each[0] == "models"} == {"__init__"}
    assert [each for each in across if len(each) > 2 and each[-1].startswith("_")] == []


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import os, sys, warnings
import diffrax, jax, lazy_loader, numpy, optimistix

def settings():
    return dict(jax.config.values), dict(os.environ), list(warnings.filters), numpy.geterr()

before, loaded = settings(), set(sys.modules)
import ebtjax.io, ebtjax.models, ebtjax.plot
from ebtjax import *
assert settings() == before
assert not jax._src.xla_bridge.backends_are_initialized()
print(*{name.partition(".")[0] for name in set(sys.modules) - loaded})
"""
    fresh = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=fresh)
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) - sys.stdlib_module_names <= {"ebtjax", "jax", "numpy"}
