"""Writes heater.csv: a made-up heater with a slow body, a quicker element, a delay, a draught and a noisy sensor."""

from pathlib import Path

import numpy as np
import scipy.signal

random = np.random.default_rng(0)
power = np.repeat(random.uniform(10, 90, 40).round(), random.integers(10, 50, 40))
element = scipy.signal.lfilter([0, 0, 0, 0.15], [1, -0.85], power - 50)
draught = random.normal(0, 2, len(power))
temperature = 51 + scipy.signal.lfilter([0, 0.012], [1, -0.98], element + draught) + random.normal(0, 0.1, len(power))

rows = np.column_stack([3 * np.arange(len(power)), power, temperature])
path = Path(__file__).with_name("heater.csv")
np.savetxt(path, rows, "%d,%d,%.2f", header="Time (s),Heater,Temperature", comments="")
