"""Relaxation adaption: from the Debye signal to the one that Langevin particles would give."""

from mpirecon.config.reconstruction import Adapt
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates
from mpirecon.data.findings import Findings
from mpirecon.data.signal import AdaptedSignal, Signal
from mpirecon.physics import debye


def adapt(signal: Signal, estimates: Estimates, settings: Adapt, context: Context) -> AdaptedSignal:
    """The paper's first stage: s_L[n] = (s[n] − α·s[n−1]) / (1 − α), α = exp(−Δt/τ).

    `spectral` takes the exact factor 1 + iωτ instead. The receive chain is divided out with it.
    """
    sequence, tau = signal.sequence, estimates.tau
    condition = debye.condition_number(tau, sequence.step, sequence.samples)
    factor = debye.adaption(settings.method, sequence.omega, tau, sequence.step)
    ill = (condition > settings.max_condition)[:, None]
    damping = 1 / (1 + ill * (abs(factor) / settings.max_condition) ** 2)
    if ill.any():
        context.warn(
            "The relaxation time is much longer than the sampling interval (condition number "
            f"{condition.max():.4g}), so the adaption is regularised: it amplifies noise at most "
            f"{settings.max_condition / 2:g} times. Check adapt.tau, or raise adapt.max_condition."
        )
    return AdaptedSignal(
        signal,
        factor * damping / estimates.chain.response(sequence.omega),
        damping,
        Findings(diagnostics={"condition_number": condition.tolist()}),
    )
