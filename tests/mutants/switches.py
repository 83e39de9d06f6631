"""Puts a switch around each check in a Rust file, so that one build serves for all mutants."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import tree_sitter_rust
from tree_sitter import Language, Node, Parser

# `active` holds the number of the mutant that is on. Any check whose mutant would change its
# value leaves a file in `hits`, which shows the tests that can tell the difference.
_RUST = """
fn mutant(number: usize, forced: bool, real: bool) -> bool {
    static ACTIVE: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| std::fs::read_to_string("STATE/active").unwrap());
    if ACTIVE.is_empty() && real != forced {
        std::fs::write(format!("STATE/hits/{number}"), "").unwrap();
    }
    if *ACTIVE == number.to_string() { forced } else { real }
}
"""


@dataclass(frozen=True)
class Mutant:
    """A condition that is given a fixed value."""

    number: int
    place: str
    text: str
    forced: bool

    def __str__(self) -> str:
        return f"{self.place}: {self.text} is always {str(self.forced).lower()}"


def add_runtime(root: Path, state: Path) -> None:
    with (root / "src/lib.rs").open("a") as library:
        library.write(_RUST.replace("STATE", str(state)))


def add_switches(root: Path, file: Path, first_number: int) -> list[Mutant]:
    source = file.read_bytes()
    tests = source.find(b"#[cfg(test)]\nmod tests")
    tree = Parser(Language(tree_sitter_rust.language())).parse(source)
    checks = [c for c in _checks(tree.root_node) if tests < 0 or c[0].start_byte < tests]
    mutants, insertions = [], []
    for number, (node, forced) in enumerate(checks, first_number):
        place = f"{file.relative_to(root)}:{node.start_point.row + 1}"
        mutants.append(Mutant(number, place, " ".join(_text(node).split())[:100], forced))
        call = f"crate::mutant({number}, {str(forced).lower()}, "
        insertions += [(node.start_byte, -node.end_byte, call), (node.end_byte, 0, ")")]
    for at, _, text in sorted(insertions, reverse=True):
        source = source[:at] + text.encode() + source[at:]
    file.write_bytes(source)
    return mutants


def _checks(node: Node) -> Iterator[tuple[Node, bool]]:
    """Each reason for an early exit, each operand of && or ||, and the test of each filter."""
    condition = node.child_by_field_name("condition") if node.type == "if_expression" else None
    if condition and _exits(node.child_by_field_name("consequence")):
        last = condition.named_children[-1] if condition.type == "let_chain" else condition
        if last.type != "let_condition":
            yield from ((reason, False) for reason in _operands(last, "||"))
        children = [child for child in node.named_children if child != condition]
    elif _operator(node) in ("&&", "||"):
        children = list(_operands(node, _operator(node)))
        yield from ((operand, _operator(node) == "&&") for operand in children)
    else:
        children = node.named_children
        body = _filter_test(node)
        if body and _operator(body) not in ("&&", "||"):
            yield body, True
    for child in children:
        yield from _checks(child)


def _exits(block: Node | None) -> bool:
    return block is not None and any(word in _text(block) for word in ("return", "Err("))


def _filter_test(node: Node) -> Node | None:
    function = node.child_by_field_name("function") if node.type == "call_expression" else None
    arguments = node.child_by_field_name("arguments")
    if function and arguments and _text(function).endswith((".filter", ".retain")):
        return arguments.named_children[0].child_by_field_name("body")
    return None


def _operands(node: Node, operator: str) -> Iterator[Node]:
    if _operator(node) == operator:
        for child in node.named_children:
            if "comment" not in child.type:
                yield from _operands(child, operator)
    else:
        yield node


def _operator(node: Node) -> str:
    operator = node.child_by_field_name("operator") if node.type == "binary_expression" else None
    return operator.type if operator else ""


def _text(node: Node) -> str:
    return (node.text or b"").decode()
