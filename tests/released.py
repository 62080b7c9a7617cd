"""What the files of release e342fec in ``data`` were made from, in its public interface alone."""

import functools
import operator

import gg_mol as gg
from tests.support import pellet

TUMOUR = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 20), t_span=(0, 1))
MEMBERS = """
    Mesh.fitted Mesh.graded Mesh.resized Mesh.uniform Model.equations Model.with_parameters
    Problem.replace Problem.snapshot Series.from_table Solution.at Solution.flux Solution.integral
    Solution.plot Solution.resume Solution.save Solution.to_dataframe Solution.to_xarray
    models.TissueUnits.length models.TissueUnits.speed models.TissueUnits.time
"""


def sweep(store, **options):
    """Sweep with measures and methods of gg_mol's own, whose code a store must recognise."""
    heun = gg.ButcherTableau([[], [1]], [0.5, 0.5], 2, name="heun")
    methods = [gg.Splitting(heun, "tr-bdf2"), gg.Splitting("rodas4p", "paper-imex", 1), "strang"]
    measure = {
        "speed": gg.fronts.speed,
        "gap": functools.partial(gg.fronts.gap, threshold=0.1),
        "mass": functools.partial(gg.Solution.integral, field="v"),
    }
    vary = {"method": methods}
    return gg.sweep(TUMOUR, vary, measure, store=store, dt=0.01, t_eval=[0.5, 1], **options)


def solution():
    """Solve a problem that has every kind of term, a Series, an event and a history."""
    model = gg.Model(
        {"n": "n*(1 - n) + dose", "c": "n - c"},
        {"n": "A*(1 + n)", "c": 1},
        {"A": gg.profiles.Step(1, 0.5, 0.4), "dose": gg.Series([0, 1, 2], [0, 1, 0])},
        velocity={"n": "dx(c)"},
        flux={"n": "x*n^2/10"},
        capacity={"n": "1 + x", "c": 0},
    )
    ends = {"n": (None, gg.Flux("1 - n")), "c": (None, gg.Robin(1, 2, "sin(t)"))}
    mesh = gg.Mesh.graded(0, 1, 6, 2, "cylinder")
    problem = gg.Problem(model, mesh, {"n": "1 - x^2/2", "c": 0}, (0, 1), "harmonic", ends)
    return gg.solve(problem, t_eval=[0.5, 1], events=lambda t, y: t - 0.25, history=True)


def things():
    """Return, by name, the objects of gg_mol that a measure or a method may hold."""
    found = {name: getattr(gg, name) for name in gg.__all__}
    for space in ("fronts", "models", "plots", "profiles", "studies"):
        found |= {f"{space}.{n}": getattr(found[space], n) for n in found[space].__all__}
    for name in MEMBERS.split():
        found[name] = operator.attrgetter(name)(gg)
    found.pop("plots.PRINT")  # it holds Matplotlib's objects
    found |= {f"method {name}": method for name, method in gg.methods().items()}
    for name in ("sbdf2", "sbdf3", "cnab2"):  # LAPACK rounds their weights by the processor
        del found[f"method {name}"]
    step = gg.profiles.Step(0, 1, 2)
    solved = pellet().replace(mean="arithmetic")
    return found | {"problem": TUMOUR, "pellet": solved, "bound": step.averages}
