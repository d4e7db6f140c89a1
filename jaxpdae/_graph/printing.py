"""Writing an expression out, for messages and for the names of auxiliary unknowns."""

from collections.abc import Sequence

from .nodes import AXES, COMPARISONS, FUNCTIONALS, Node

_LONGEST_NAME = 60


def spelled(current: Node, fields: Sequence[str], scalars: Sequence[str]) -> str:
    """Write an expression out for messages, cut short if it is long."""

    def text(part: Node, depth: int, inner: bool = True) -> str:
        if part.op in ("field", "scalar"):
            return (fields if part.op == "field" else scalars)[part.value]
        if part.op == "limit":
            return text(part.args[0], depth, inner)
        if part.op == "normal":
            return f"dn({AXES[part.value]})"
        if not part.args:
            if part.op == "call":
                return "..."
            return f"{part.value:g}" if part.op == "number" else part.value or part.op
        if depth > 4 or part.op == "rate":
            return "..."
        signs = {"pow": ("^",), "chain": part.value}.get(part.op)
        signs = (part.op,) if part.op in COMPARISONS else signs
        if signs and not signs[0].isalpha():
            first, *others = (text(arg, depth + 1) for arg in part.args)
            whole = first + "".join(map("".join, zip(signs, others, strict=True)))
            return f"({whole})" if inner else whole
        name = signs[0] if signs else {"neg": "-", "lookup": part.value}.get(part.op, part.op)
        if part.op == "call":
            name = getattr(part.value, "name", name)
        if part.op == "d":
            name = "div" if part.value[1] else f"d{AXES[part.value[0]]}"
        args = [text(arg, depth + 1, False) for arg in part.args]
        if part.op in FUNCTIONALS and isinstance(part.value, str):  # over a boundary
            args.append(part.value)
        return f"{name}({', '.join(args)})"

    whole = text(current, 0, False)
    return whole if len(whole) <= _LONGEST_NAME else whole[: _LONGEST_NAME - 3] + "..."
