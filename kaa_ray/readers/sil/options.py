"""SIL's settings and options: those that we ignore, and what to tell the user about each."""

_PROOFS = "a proof for all time chooses its own induction"
ADAPTIVE = "the default templates adapt anyway, and --static keeps the file's directions fixed"

IGNORED = {
    "max_parameter_splits": (
        "a paving refines until 5% is undecided; see --undecided and --time-limit"
    ),
    "max_bundle_magnitude": "use --split or --tolerance",
    "variable_mode": "it has no effect in Sapo either",
    "parameter_mode": "it has no effect in Sapo either",
    "no_caching": "no coefficients are cached between steps",
    "all_dirs_adaptive": ADAPTIVE,
    "remove_duplicate_dirs": "parallel directions are always merged",
    "presplit_parameters": "use --split",
    "k_induction_join": _PROOFS,
    "max_k_induction": _PROOFS,
    "delta_thickness_threshold": _PROOFS,
    "use_invariant_dirs": "initial states outside the invariant are kept, and count as violations",
}
# What may follow each name: nothing, a number, or one of some words.
VALUES: dict[str, type | tuple[str, ...] | None] = {
    **dict.fromkeys(IGNORED),
    **dict.fromkeys(("variable_mode", "parameter_mode"), ("boxes", "parallelotopes", "polytopes")),
    **dict.fromkeys(("max_parameter_splits", "max_bundle_magnitude", "max_k_induction"), float),
    **dict.fromkeys(("delta_thickness_threshold", "compose_dynamic", "integration_step"), float),
    "k_induction_join": ("listing", "packaging", "merging"),
    "transformation": ("AFO", "OFO"),
    "integrator": ("euler", "runge_kutta4"),
    "remove_unused_dirs": None,
}
