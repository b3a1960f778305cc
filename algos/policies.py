"""Policies by name. A name may carry options, as in `mirror-descent:step=0.3`."""

import importlib

from shadowprice.algos import fields
from shadowprice.algos.errors import InputError
from shadowprice.algos.policy import Policy
from shadowprice.algos.problem import Problem

# Each is imported when it is asked for.
POLICIES = {
    "adaptive": "adaptive.Adaptive",
    "greedy": "greedy.Greedy",
    "mirror-descent": "mirror_descent.MirrorDescent",
    "packing": "packing.Packing",
    "feasibility": "convex.Feasibility",
    "linear": "convex.Linear",
    "convex": "convex.Convex",
    "convex-estimated": "convex_estimated.ConvexEstimated",
    "smooth": "convex.Smooth",
}


def policy_class(text: str) -> type[Policy]:
    """The class that a name stands for."""
    name = text.partition(":")[0]
    if name not in POLICIES:
        raise fields.unknown("policy", "name", name, POLICIES)
    module, _, member = POLICIES[name].partition(".")
    found: type[Policy] = getattr(importlib.import_module(f"shadowprice.algos.{module}"), member)
    return found


def make_policy(problem: Problem) -> Policy:
    """A fresh instance of the problem's policy."""
    chosen = policy_class(problem.policy)
    name, _, listed = problem.policy.partition(":")
    options = {}
    for pair in filter(None, listed.split(",")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"policy {name}: write an option as key=value, got {pair!r}")
        options[key.strip()] = value.strip()
    fields.table(f"policy {name}", options, chosen.OPTIONS)
    return chosen(problem, options)
