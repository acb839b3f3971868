import numpy as np

from tests.support import called
from torch_mnlb.estimators.adaptive.index import Index
from torch_mnlb.kernels.index import row_in, rows_in


def test_the_index_is_a_dict_for_numpy_and_for_the_kernel():
    generator, index, known = np.random.default_rng(0), Index(), {}
    find, find_all = called(row_in), called(rows_in)
    awkward = np.array([0, -1, 2**63 - 1, -(2**63), *(n << 40 for n in range(1, 99))])
    for keys in (awkward, np.arange(1, 3000), generator.integers(-(2**63), 2**63, 999)):
        for part in np.array_split(keys, 7):
            index.add(part)
            known |= {key: len(known) + 1 + place for place, key in enumerate(part.tolist())}
        asked = np.concatenate([list(known), keys + 3000])
        expected = [known.get(key, 0) for key in asked.tolist()]
        assert index.find(asked).tolist() == expected == [find(index.places, k) for k in asked]
        assert find_all(index.places, asked).tolist() == expected
