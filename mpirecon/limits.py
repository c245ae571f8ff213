"""Sizes beyond which input is refused before anything is allocated. See docs/formats.md."""

GRID_SIDE = 1024
GRID_VOXELS = 256**3 // 2
SAMPLES_PER_PERIOD = 2**21
SAMPLES_PER_IMAGE = 2**23  # over all patches
PERIODS_PER_FRAME = 2**21
FRAMES = 2**25
CHANNELS = 64
HEADER_ELEMENTS = 2**25  # in any dataset that is read whole
SIMULATED_SAMPLES = 2**31
SIMULATED_POSITIONS = 2**20  # of a calibration with listed places
YAML_BYTES = 2**20
TRACER_BYTES = 2**29  # with its arrays
YAML_DEPTH = 20
YAML_NODES = 200_000
TABLE_BYTES = 2**24
FIELD_READINGS = 300_000
TOUCHSTONE_BYTES = 2**26
PARAMETER_FILE_BYTES = 2**26  # of a Bruker folder
SWEEP_POINTS = 100_000
