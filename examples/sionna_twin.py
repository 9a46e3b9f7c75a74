"""Trace a street with Sionna RT, and write its channels for the simulator to play.

One user stands and the other walks past. After `pip install sionna-rt`:

    python examples/sionna_twin.py street.npy
    bscontrol bridge sim --channels street.npy --rows 4 --samples 64 --snapshot-ms 250

The controller's cell needs `rows = 4` too.
"""

import sys

import numpy as np
from sionna import rt

ROWS, COLUMNS = 4, 16
CARRIER_HZ, BANDWIDTH_HZ, TONES = 28e9, 100e6, 16
# In metres. The array hangs on one side of the street, and faces the other, along y.
ARRAY_AT, FACING = (0.0, -8.0, 6.0), np.pi / 2
STANDING = (-12.0, 5.0, 1.5)
WALKING = np.linspace((-2.0, 6.0, 1.5), (12.0, 6.0, 1.5), 41)  # 250 ms apart, at 1.4 m/s


def trace(places):
    """Sionna's frequency response at each place: places × elements × tones."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER_HZ
    scene.tx_array = rt.PlanarArray(
        num_rows=ROWS, num_cols=COLUMNS, pattern="tr38901", polarization="V"
    )
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("array", position=ARRAY_AT, orientation=(FACING, 0, 0)))
    for number, place in enumerate(places):
        scene.add(rt.Receiver(f"place-{number}", position=np.asarray(place).tolist()))
    paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)
    tones = rt.subcarrier_frequencies(TONES, BANDWIDTH_HZ / TONES)
    return paths.cfr(tones, normalize_delays=False, out_type="numpy")[:, 0, 0, :, 0]


def as_channels(response):
    """Places × tones × elements, as bscontrol has them.

    Sionna's users receive gᵀf, and ours hᴴf. It counts elements down each column, and we along
    each row. With the columns reversed, our angle has the sign of its azimuth.
    """
    grid = response.conj().reshape(-1, COLUMNS, ROWS, TONES)[:, ::-1]
    return grid.transpose(0, 3, 2, 1).reshape(-1, TONES, ROWS * COLUMNS)


def main(path):
    standing, *walking = as_channels(trace([STANDING, *WALKING]))
    snapshots = np.array([(standing, step) for step in walking])
    np.save(path, snapshots)
    print(f"{path}: snapshots, users, tones and elements are {snapshots.shape}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "street.npy")
