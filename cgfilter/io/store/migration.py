"""Trees of earlier formats, rewritten as the present one would have stored them."""

from cgfilter.core.storable import Tree

# Names of records and fields in format 1, with those that they have had since.
_RENAMED = {
    "held_covariance": "covariance_cycle",
    "conditioned": "analysis",
    "shown": "reported",
    "end": "forecast",
    "streak": "steady_steps",
    "held": "covariance",
}
# Format 1 had a state for each kind of filter. Now one `filter_state` holds the fields `_CLOCK`,
# and one of these records with the rest.
_BELIEFS = {
    "kalman_state": "kalman_belief",
    "ensemble_state": "ensemble_belief",
    "multi_step_state": "multi_step_belief",
}
_CLOCK = ("index", "time", "dt", "observation")


def from_format_1(tree: Tree) -> Tree:
    """Format 1 began fields with an underscore, and kept a filter's belief beside its clock."""
    if isinstance(tree, list):
        return [from_format_1(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    node = {key: from_format_1(value) for key, value in tree.items()}
    if "type" not in node:
        return node
    node = {_renamed(key.lstrip("_")): value for key, value in node.items()}
    node["type"] = _renamed(node["type"])
    if node["type"] not in _BELIEFS:
        return node
    # A multi-step filter kept a whole state for each member. They share one clock.
    if states := node.pop("beliefs", None):
        node["settled"] = {**states[0], "belief": [state["belief"] for state in states]}
    clock = {key: node.pop(key) for key in _CLOCK}
    return {"type": "filter_state", **clock, "belief": {**node, "type": _BELIEFS[node["type"]]}}


def with_ensemble_form(tree: Tree) -> Tree:
    """Earlier releases marked the errors of `adaptive=False` only by their lack of a diffusion."""
    if isinstance(tree, list):
        return [with_ensemble_form(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if tree.get("type") == "forecast_errors" and "adaptive" not in tree:
        diffusion = tree.get("diffusion")
        return {**tree, "diffusion": diffusion or 0.0, "adaptive": diffusion is not None}
    return {key: with_ensemble_form(value) for key, value in tree.items()}


def _renamed(name: str) -> str:
    return _RENAMED.get(name, name)
