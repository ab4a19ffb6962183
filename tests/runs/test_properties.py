"""Every claim holds on random runs, and the generators leave no feature or option out."""

import inspect
import itertools

import pytest
from claims import check
from random_cases import Case

import kaa_ray as kr
from kaa_ray.model.expression import FUNCTIONS
from kaa_ray.model.formula import TEMPORAL
from kaa_ray.readers.document import INTEGRATORS, KEYS
from kaa_ray.runs.options import OPTIONS

CHOICES = {name: option.choices for name, option in OPTIONS.items() if option.choices}
SEEDS = range(300)
TELLING_SEEDS = (595, 5374, 7398)  # Rare combinations, from the long version.
# Where a run is computed and whom it tells. test_ray.py moves random cases to Ray.
NOT_OPTIONS = {"model", "templates", "ray", "grain", "workers", "out", "progress"}
FEATURES = {
    *(f"key {key}" for key in {*KEYS, *inspect.signature(kr.Model).parameters} - {"states"}),
    *(f"integrator {name}" for name in INTEGRATORS),
    *(f"function {name}" for name in FUNCTIONS),
    *(f"word {word}" for word in ("t", "if", "and", "or", "not", "==")),
    *(f"operator {sign}" for sign in "+-*/^"),
    *(f"option {key}" for key in OPTIONS),
    *(
        f"option {key}"
        for call in (kr.reach, kr.verify)
        for key in inspect.signature(call).parameters.keys() - NOT_OPTIONS
    ),
    *(f"{key} {word}" for key, words in CHOICES.items() for word in words),
    *(f"spec {word}" for word in (*TEMPORAL, "not", "and", "or", "<", "<=", ">", ">=", "[")),
    *(f"irrational {table}" for table in ("initial", "parameters", "inputs")),
    *(f"round {table}" for table in ("initial", "parameters", "inputs")),
    *("oblique initial", "oblique inputs", "flat initial"),
    *("weak assumption", "strict assumption", "stored", "sampled"),
}
_SPECS = {f for f in FEATURES if f.startswith("spec ") or f.endswith(" spec")}
_WAITING = {"spec eventually", "spec until", "spec ["}
# No feature of one of a row's groups can stand beside a feature of another.
EXCLUSIVE = [
    [{"key duration"}, {"key steps", "key integrator", "option integrator"}],
    [{"key duration"}, {"integrator euler"}, {"integrator rk4"}],
    [{"key duration", "integrator validated", "option integrator"}, _WAITING],
    [{f"integrator {name}"} for name in INTEGRATORS],
    *([{f"{key} {word}"} for word in words] for key, words in CHOICES.items()),
    [{"option pca", "option linear"}, {"option static"}, {"option random", "option seed"}],
    [{"option pca", "option linear"}, {"option static"}, {"option random_diagonal"}],
    [{"option random"}, {"option random_diagonal"}],
    [{"optimizer bernstein"}, {"option precision", "option max_boxes"}],
    [{"option tolerance"}, {"option pave", "option undecided", *_SPECS}],
    [{"option forever"}, {"option tolerance"}],
    [{"option forever"}, {"option pave", "option undecided", "option split"}],
    [{"option forever"}, _WAITING],
    [{"key spec"}, {"option spec"}],
    [{"weak assumption"}, {"strict assumption"}],
]


@pytest.mark.parametrize("seed", [*SEEDS, *TELLING_SEEDS])
def test_every_claim_of_a_random_run_holds(seed):
    check(Case(seed))


def test_those_runs_use_every_feature_and_option():
    assert FEATURES - set().union(*(Case(seed).features for seed in SEEDS)) == set()


def test_the_long_version_combines_every_two_of_them():
    missing = set(map(frozenset, itertools.combinations(FEATURES, 2)))
    for groups in EXCLUSIVE:
        for one, other in itertools.combinations(groups, 2):
            missing -= set(map(frozenset, itertools.product(one, other)))
    for seed in range(10_000):
        features = Case(seed).features
        missing = {pair for pair in missing if not pair <= features}
    assert missing == set()
