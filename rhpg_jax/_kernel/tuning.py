"""The kernel's limits and choices. None of them changes a result beyond rounding."""

# Sizes, in LLVM instructions of one run's loop.
PAYS_UP_TO = 30_000  # beyond, compiling takes longer than a short run saves
MAX_INSTRUCTIONS = 60_000  # LLVM then needs the better part of a minute
MAX_ENTRIES = 2**17  # of one array, even if it only lies in memory, since each entry is a Python object

COPIES_WRITTEN_OUT = 4  # entries of a row; a longer one is copied in a loop, which is less code
FEW_CANDIDATES = 4  # among which lanes choose faster by selects than by a load for each lane

# On a CPU. A small loop waits for its own results, so it works on several registers at once. A large one would spill.
REGISTERS_BELOW = {600: 5, 1300: 4, 5000: 2}  # the most registers, for a loop of fewer instructions than this
MOST_LANES = 64  # each has a bit in a mask
OVERHEAD_IN_REGISTERS = 0.8  # a turn of the loop takes about as long as if it had this many registers more
RUNS_THAT_FILL_A_CPU = 8  # one register of AVX2 in float32

# On a GPU. A warp for each run halves the time of a step, but wastes 31 threads on its update. A T4 issues instructions
# for 160 warps at once, so with more than twice as many runs a thread for each should be faster.
MOST_RUNS_WITH_A_WARP = 320
