"""The public `Problem` and its constructors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import ProblemError
from . import matrices
from .box import build_box
from .building import Statements, build_form
from .callables import is_function, with_numbers_as_leaves
from .equations import from_callables, parsed_equations
from .expressions import Parsing
from .form import SIDES, Form
from .functions import lifted_equations
from .setting import Setting, has_variable_ends, section
from .table import Table

Section = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A system of equations with its domain, boundary equations and initial data.

    Build one with `jaxpdae.load` or a `from_...` constructor, and keep it: compiled programs
    are cached on it.
    """

    _form: Form
    _scope: Parsing
    parameters: Any
    """The default parameters."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Defaults for the options of `solve`."""
    text: str | None = None
    """The problem as a problem file, where it can be written as one."""

    @property
    def name(self) -> str:
        return self._form.name

    @property
    def fields(self) -> tuple[str, ...]:
        form = self._form
        return form.layout.names("field") if form.layout else form.fields[: form.declared]

    @property
    def inner(self) -> tuple[str, ...]:
        """The fields that live on an inner axis."""
        return self._form.layout.inner_names if self._form.layout else ()

    @property
    def scalars(self) -> tuple[str, ...]:
        """The unknowns of t alone."""
        return self._form.scalars.names[: self._form.scalars.declared]

    @property
    def outputs(self) -> tuple[str, ...]:
        form = self._form
        return form.layout.names("output") if form.layout else form.output_names

    @property
    def units(self) -> dict[str, str]:
        return dict(self._form.units)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, fields={list(self.fields)})"

    @classmethod
    def from_equations(
        cls,
        *,
        fields: Sequence[str] = (),
        equations: Sequence[str] = (),
        domain: Section = None,
        boundary: Section = None,
        initial: Section = None,
        parameters: Section = None,
        definitions: Section = None,
        guess: Section = None,
        exact: Section = None,
        solve: Section = None,
        scalars: Sequence[str] | None = None,
        outputs: Section = None,
        units: Section = None,
        regions: Section = None,
        inner: Section = None,
        name: str = "problem",
        **misspelt: Any,
    ) -> "Problem":
        """Build a problem from the keys of a problem file.

        A parameter may also be a Python function of numbers, which texts call as `D(c)`. If it is
        a pytree, such as an Equinox module or a `jax.tree_util.Partial`, its arrays can be
        overridden, differentiated and fitted.
        """
        given = {key: value for key, value in locals().items() if key in KEYS}
        return from_keys(given | misspelt, str(name))

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        f: Any = None,
        *,
        conservative: Any = None,
        partition: Section = None,
        fields: Sequence[str] | None = None,
        domain: Section = None,
        boundary: Section = None,
        initial: Section = None,
        parameters: Any = None,
        definitions: Section = None,
        guess: Section = None,
        exact: Section = None,
        solve: Section = None,
        outputs: Section = None,
        units: Section = None,
        name: str = "problem",
    ) -> "Problem":
        """Build A u_t + B u_xx + C[u] u_x + (conservative[u] u)_x + D u = f.

        Each matrix, and f, holds numbers or expressions, or is a function whose arguments are
        named from `t`, `x`, `u` and `params`. `partition` gives the B, C and D of the splitting's
        L2. Fields are u1, u2, ... and vanish at both ends, unless stated.
        """
        if fields is None:
            sized = [m for m in (A, B, C, D, f) if hasattr(m, "__len__")]
            if not sized:
                raise ProblemError(f"{name}: name the fields, with fields=[...].")
            fields = [f"u{j + 1}" for j in range(len(sized[0]))]
        setting = Setting(name, fields, parameters, definitions, domain)
        if len(setting.spans) > 1:
            raise ProblemError(f"{name}: from_matrices is for one dimension. Use from_equations.")
        given = {"A": A, "B": B, "C": C, "D": D, "f": f}
        lowered = matrices.from_matrices(setting, given, conservative, partition)
        if boundary is None and not setting.periodic:
            boundary = dict.fromkeys(SIDES, [f"{field} = 0" for field in setting.fields])
            lowered["zero_boundary"] = True
        stated = Statements(boundary, initial, guess, exact, outputs, units)
        form = build_form(setting, name, stated, lowered)
        return cls(form, setting.scope, setting.parameters, section(solve, f"{name}, [solve]"))

    @classmethod
    def from_functions(
        cls,
        residual: Callable[..., Any],
        flux: Callable[..., Any] | None = None,
        *,
        fields: Sequence[str],
        domain: Section = None,
        boundary: Section = None,
        initial: Section = None,
        parameters: Any = None,
        guess: Section = None,
        exact: Section = None,
        solve: Section = None,
        outputs: Section = None,
        units: Section = None,
        name: str = "problem",
    ) -> "Problem":
        """Build residual(t, x, u, u_t, u_x, u_xx, params) + div(flux(t, x, u, u_x, params)) = 0.

        t and x are scalars, and u and its derivatives have one entry for each field. A side of
        `boundary` is a list of equations or a function (t, u, u_x, params) returning residuals.
        `parameters` is any pytree of arrays.

        With d = 2 or 3 axes, x has shape (d,), u_x and the flux (fields, d), and u_xx
        (fields, d, d). The function for a side is then (t, x, u, u_x, params).
        """
        setting = Setting(name, fields, parameters, None, domain)
        stated = Statements(boundary, initial, guess, exact, outputs, units)
        if len(setting.spans) > 1:
            form = build_box(setting, name, stated, lifted_equations(setting, residual, flux))
        else:
            form = build_form(setting, name, stated, from_callables(setting, residual, flux))
        return cls(form, setting.scope, setting.parameters, section(solve, f"{name}, [solve]"))


KEYS = [
    *"name fields scalars equations parameters definitions domain solve regions inner".split(),
    *Statements._fields,
]


def from_keys(given: Mapping[str, Any], source: str, text: str | None = None) -> Problem:
    """Build a problem from the contents of a file; messages name `source`."""
    get = section(given, source, KEYS).get
    name = get("name", source)
    if not isinstance(name, str):
        raise ProblemError(f"{source}: the name must be text in quotes.")
    parameters = section(get("parameters"), f"{source}, [parameters]")
    parameters = {n: _parameter(v, f"{source}, [parameters] {n}") for n, v in parameters.items()}
    scope: Parsing
    if get("regions") or get("inner") is not None or has_variable_ends(get("domain")):
        from .regions.stacking import stacked  # Other problems are spared the time to import it.

        form, scope, parameters = stacked(given, source, name, parameters)
    else:
        parts = (parameters, get("definitions"), get("domain"), get("scalars") or ())
        setting = Setting(source, get("fields", ()), *parts)
        equations = parsed_equations(setting, get("equations", ()))
        build = build_box if len(setting.spans) > 1 else build_form
        form = build(setting, name, Statements(*map(get, Statements._fields)), equations)
        scope, parameters = setting.scope, setting.parameters
    options = section(get("solve"), f"{source}, [solve]")
    # A form that is derived from this one starts with an empty cache, so the text is true to it.
    text = form.cache["text"] = text or _as_text(given)
    return Problem(form, scope, parameters, options, text)


def _parameter(value: Any, place: str) -> Any:
    """Read a function, or {t = [...], values = [...]} and its kin. All else is left as it is."""
    if is_function(value):
        return with_numbers_as_leaves(value)
    if not isinstance(value, Mapping):
        return value
    keys = section(value, place, ("x", "t", "at", "values"))
    try:
        return Table(**keys)
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from None
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(
            f"{place}: a table needs two lists of numbers, as in {{t = [0, 1], values = [0, 2]}}."
        ) from None


def _as_text(given: Mapping[str, Any]) -> str | None:
    import tomli_w

    if any(map(callable, (given.get("parameters") or {}).values())):
        return None  # A function that is also a tuple would be written as its numbers.
    try:
        return tomli_w.dumps({key: value for key, value in given.items() if value is not None})
    except TypeError:  # functions, arrays and tables have no place in a file
        return None
