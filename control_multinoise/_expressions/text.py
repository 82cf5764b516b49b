"""A scalar graph as a formula, for printouts and messages."""

from .node import Node, ordered

# A longer part is left out. A graph that shares its nodes can be exponentially long as text.
_LONGEST = 200


def text(root: Node) -> str:
    known: dict[Node, str] = {}

    def factor(node: Node, loose: tuple[str, ...] = ("sum",)) -> str:
        return f"({known[node]})" if node.op in loose else known[node]

    for node in ordered([root]):
        match node.op:
            case "variable":
                found = str(node.data[0])
            case "sum":
                pairs = zip(node.data[1:], node.args, strict=True)
                parts = [{1: "", -1: "-"}.get(c, f"{c:g} * ") + factor(x) for c, x in pairs]
                parts += [f"{node.data[0]:g}"] if node.data[0] else []
                found = " + ".join(parts).replace("+ -", "- ")
            case "product":
                found = " * ".join(sorted(map(factor, node.args)))
            case "power":
                found = f"{factor(node.args[0], ('sum', 'product', 'power'))}**{node.data[0]:g}"
            case _:
                found = f"{node.op}({known[node.args[0]]})"
        known[node] = found if len(found) <= _LONGEST else "..."
    return known[root]
