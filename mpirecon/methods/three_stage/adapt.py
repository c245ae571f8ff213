"""Relaxation adaption: from the Debye signal to the one that Langevin particles would give."""

from dataclasses import replace

import numpy as np

from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.signal import Findings, Signal
from mpirecon.estimation.self_calibration import estimate_tau
from mpirecon.physics import debye
from mpirecon.preprocess.selection import per_axis


def adapt(signal: Signal, config: Config, context: Context) -> Signal:
    settings, sequence, findings = config.adapt, signal.sequence, signal.findings
    if settings.tau != "auto":
        given = settings.tau[0] if len(settings.tau) == 1 else list(settings.tau)
        others = {key: value for key, value in findings.uncertainty.items() if key != "adapt.tau"}
        findings = Findings(findings.resolved | {"adapt.tau": given}, others, findings.diagnostics)
    elif "adapt.tau" not in findings.uncertainty:  # preprocess was told tau, so it estimated none
        findings = findings | estimate_tau(signal, config, context)
    tau = per_axis(np.ravel(findings.resolved["adapt.tau"]).tolist(), signal.channels, "adapt.tau")

    condition = debye.condition_number(tau, sequence.step, sequence.samples)
    log.info("Relaxation adaption: condition number %.4g", condition.max())
    factor = debye.adaption(settings.method, sequence.omega, tau, sequence.step)
    ill = (condition > settings.max_condition)[:, None]
    damping = 1 / (1 + ill * (abs(factor) / settings.max_condition) ** 2)
    if ill.any():
        context.warn(
            f"The sampling step is far below tau (condition number {condition.max():.4g}), so the "
            "adaption is regularised: it amplifies noise at most "
            f"{settings.max_condition / 2:g} times."
        )
    factor = factor * damping
    return replace(
        signal,
        spectra=signal.spectra.map(lambda spectra: spectra * factor),
        reference=signal.reference * factor,
        noise=signal.noise * abs(factor),
        damping=damping,
        findings=findings | Findings(diagnostics={"condition_number": condition.tolist()}),
    )
