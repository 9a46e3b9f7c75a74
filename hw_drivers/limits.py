"""The sizes past which input is refused."""

MIN_ELEMENTS = 2
MAX_ELEMENTS = 1024
MAX_BITS = 10
MAX_GROUP_USERS = 256
MAX_CELL_USERS = 4096
MAX_GROUPS = 1024
MAX_PROBES = 8192
MAX_SAMPLES = 10**9  # in one reading
MAX_MESSAGE_BYTES = 8 * 2**20
MAX_NAME_LENGTH = 128
MAX_SWEEP_ID = MAX_EPOCH = 2**53 - 1
MAX_SLOTS = 4096

# No receiver reads outside this range, so a value beyond it is in some other unit.
MIN_DBM = -250.0
MAX_DBM = 60.0
