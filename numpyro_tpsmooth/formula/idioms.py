"""What to write here in place of the special terms of momentuHMM, hmmTMB and R."""

import re

from numpyro_tpsmooth.formula.syntax import Call, show

_NUMBERING = "States are numbered from 0 here, unless you name them."
_RANDOM = 'Write a random intercept as s({0}, bs="re").'
_PLAIN = {
    "angleFormula": (
        'Give the angle\'s mean a formula of its own, as in tps.VonMises(mean="{0}"). That adds '
        "the covariate on the scale of the angle, which is not momentuHMM's biased walk."
    ),
    "recharge": "Work out the recharge function as a column, and use that.",
    **dict.fromkeys(
        ("bSpline", "mSpline", "cSpline", "iSpline", "naturalSpline", "pspline"),
        'Write s({0}, bs="ps"), with fx=TRUE for no penalty.',
    ),
    **dict.fromkeys(("re", "ranef", "frailty"), _RANDOM),
    "strata": "Write factor({0}), or by={0} inside a smooth.",
    **dict.fromkeys(("cosinorCos", "cosinorSin"), "cosinor({0}, period) gives both waves."),
}


def translate(call: Call) -> str | None:
    """The advice for a call that we don't know, if another package does."""
    inner = show(call.arguments[0]) if call.arguments else "x"
    numbered = re.fullmatch(r"(state|toState|betaCol)([1-9][0-9]?)", call.function)
    if numbered:
        advice = _for_some_states(numbered[1], int(numbered[2]) - 1, inner)
    elif call.function in _PLAIN:
        advice = _PLAIN[call.function].format(inner)
    else:
        return None
    return f"{show(call)} is written another way here. {advice}"


def _for_some_states(kind: str, number: int, inner: str) -> str:
    other = int(number == 0)
    if kind == "betaCol":
        return (
            f"Name the transition by its states: transitions={{(from, to): {inner!r}}}. "
            f"momentuHMM counts its columns row by row, without the diagonal. {_NUMBERING}"
        )
    if kind == "toState":
        return (
            f"Give the formula to each transition into that state: "
            f"transitions={{({other}, {number}): {inner!r}}}. {_NUMBERING}"
        )
    by_state = [inner if state == number else None for state in range(max(number + 1, 2))]
    return (
        f"For an observation's parameter, list a formula for each state: mean={by_state!r}. For "
        f"the transitions out of that state, name each: transitions={{({number}, {other}): "
        f"{inner!r}}}. {_NUMBERING}"
    )
