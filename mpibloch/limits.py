"""The stated limits of a job, in the units of its keys. docs/job.md lists them."""

JOB_BYTES = 16_000_000
JOB_LINES, JOB_ITEMS = 100_000, 500_000  # what the TOML parser's time and memory grow with
STRUCTURE_BYTES, ATOM_BYTES = 16_000_000, 200  # of a file, or so many for each atom that it may hold
ATOMS, SLICED_ATOMS = 10_000, 1_000_000  # for Bloch waves, and for multislice
BEAMS = 8000
EDGES = 1000
LABEL_KEYS = 1000  # entries of b_iso, of moments and of an edge's sites
AXIS_POINTS = 16_384
RESULT_VALUES = 10**9  # 16 GB for intensity and magnetic together

ENERGY_KEV = (1.0, 5000.0)
THICKNESS_NM = (1e-9, 100_000.0)
P_MIN = 1e-9
TOLERANCE = 1e-8
INDEX = 10_000
S_MAX = 20.0
B_FACTOR = 200.0
SEMI_ANGLE_MRAD = 500.0
SURFACE_DEGREES = 80.0  # between the normal and any incoming or outgoing wave
SLICED_DEGREES = 45.0  # between the normal and the beam, for multislice
SLICED_PROBE = 1000.0  # Å about a probe, for multislice
MAGNITUDE = 1e30  # of any number: products of a few must not overflow
THERMAL_NM = 1000.0  # of a foil through which thermally scattered electrons are followed
THERMAL_AREA = 2500.0  # Å², of the piece of crystal in which they are
PROBE_ANGSTROM = 1e5  # of a position, and of the source's size
ABERRATION_NM = 1e9
VORTEX = 100
LAYERS = 32
DENSITY = (1e-4, 30.0)  # g/cm³
FREE_PATHS = 10  # of an amorphous layer
TILT_SPREAD_MRAD = 100.0  # of precession, mosaic and bending
TEXTURE_DEGREES = 30.0
SPREAD_MEANS = 500  # thicknesses that each have a spread
SPREAD_SAMPLES = 16_384  # tilts, thicknesses or grains in one mean
IMAGE_VALUES = 10**7  # of one point's images, over all edges and thicknesses
MASK_SIDE = 4096  # pixels
