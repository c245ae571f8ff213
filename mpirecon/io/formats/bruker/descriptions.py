"""Study, subject, site and tracer of a Bruker scan. None of it is needed for an image."""

import contextlib
import uuid

from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.parameters import Parameters
from mpirecon.io.formats.mdf.header import TEXTS, Header, identity, plain_time


def description_values(acqp: Parameters, method: Parameters, visu: Parameters) -> Header:
    """Build the descriptive groups of an MDF, with placeholders for what the folder lacks."""
    subject = dict.fromkeys(filter(None, map(visu.text, ("VisuSubjectId", "VisuSubjectName"))))
    texts = {
        "study/name": visu.text("VisuStudyId"),
        "experiment/name": acqp.text("ACQ_scan_name"),
        "experiment/description": acqp.text("ACQ_comment"),
        "experiment/subject": " ".join(subject),
        "scanner/facility": acqp.text("ACQ_institution"),
        "scanner/operator": acqp.text("ACQ_operator"),
        "scanner/name": acqp.text("ACQ_station"),
        "scanner/manufacturer": "Bruker",
    }
    values = identity() | {name: _plain(texts.get(name, "")) for name in TEXTS}
    values |= {
        "study/uuid": _uuid(visu.text("VisuStudyUid")),
        "study/number": 0,
        "experiment/uuid": _uuid(visu.text("VisuUid")),
        "experiment/number": 0,
        "experiment/isSimulation": False,
        "scanner/topology": "FFP",
        "acquisition/startTime": "1970-01-01T00:00:00.000",
    }
    optional = {
        "study/number": lambda: visu.whole("VisuStudyNumber", 0, 2**31),
        "experiment/number": lambda: visu.whole("VisuExperimentNumber", 0, 2**31),
        "study/time": lambda: plain_time(visu.text("VisuStudyDate")),
        "acquisition/startTime": lambda: plain_time(acqp.text("ACQ_time")),
    }
    for name, read in optional.items():
        with contextlib.suppress(InputError, ValueError, OverflowError):
            values[name] = read()
    with contextlib.suppress(InputError):
        values |= _tracer(method)
    return values


def _tracer(method: Parameters) -> Header:
    return {
        "tracer/name": [_plain(method.text("PVM_MPI_Tracer"))],
        "tracer/batch": [_plain(method.text("PVM_MPI_TracerBatch"))],
        "tracer/vendor": ["n.a."],
        "tracer/solute": ["Fe"],
        "tracer/volume": method.numbers("PVM_MPI_TracerVolume", 1) * 1e-6,
        "tracer/concentration": method.numbers("PVM_MPI_TracerConcentration", 1),
    }


def _plain(text: str) -> str:
    """Remove NUL, which HDF5 cannot store in a text, and replace an empty text by "n.a."."""
    return text.replace("\0", "").strip() or "n.a."


def _uuid(identifier: str) -> str:
    """Derive a stable UUID from a ParaVision identifier, or draw a random one if that is empty."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, identifier) if identifier else uuid.uuid4())
