"""The random stream against published answers, plain NumPy, and statistics."""

import hashlib
import itertools
import json
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sphxr.random import kernels
from sphxr.random.philox import philox
from sphxr.random.stream import Stream, choose_seed, normals

# The known answers that Salmon et al. (2011) publish with Random123: key, counter, output.
KNOWN = [
    ((0, 0), (0, 0, 0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 4, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0xA4093822, 0x299F31D0),
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]
WORD = st.integers(0, 2**32 - 1)


def plain_philox(key, counter):
    """Philox4x32-10 in Python's integers."""
    key, counter = list(key), list(counter)
    for _ in range(10):
        high0, low0 = divmod(0xD2511F53 * counter[0], 2**32)
        high1, low1 = divmod(0xCD9E8D57 * counter[2], 2**32)
        counter = [high1 ^ counter[1] ^ key[0], low1, high0 ^ counter[3] ^ key[1], low0]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return tuple(counter)


def words(number):
    return number % 2**32, number // 2**32 % 2**32


@pytest.mark.parametrize("function", [philox, kernels.philox])
@pytest.mark.parametrize(("key", "counter", "answer"), KNOWN)
def test_known_answers(function, key, counter, answer):
    halves = function(np.uint64(key[0] + 2**32 * key[1]), *map(np.uint64, counter))
    assert [word for half in halves for word in words(int(half))[::-1]] == list(answer)
    assert plain_philox(key, counter) == answer


@given(st.integers(0, 2**64 - 1), WORD, WORD, WORD, st.integers(1, 1300))
def test_normals_are_box_muller_of_philox(key, step, substep, slot, size):
    blocks = [plain_philox(words(key), (p, step, substep, slot)) for p in range((size + 1) // 2)]
    bits = np.array(blocks, np.uint64)
    u, v = (((bits[:, i] << 20) + (bits[:, i + 1] >> 12) + 0.5) / 2**52 for i in (0, 2))
    expected = (np.sqrt(-2 * np.log(u)) * np.exp(2j * np.pi * v)).view(float)[:size]
    found = normals(np.uint64(key), size, step=step, substep=substep, slot=slot)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)


def test_keys_follow_the_documented_recipe():
    def digest(*parts):
        raw = hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).digest()
        return int.from_bytes(raw, "little")

    key = digest(7, "field", "T")
    for dim, label in [("sample", 2**40 + 3), ("level", 2), ("zone", 1)]:
        out = plain_philox(words(key), (*words(label), *words(digest(dim))))
        key = out[0] * 2**32 + out[1]
    found = Stream(7, "field", "T").keys({"zone": [0, 1], "sample": [2**40 + 3], "level": range(3)})
    assert int(found[1, 0, 2]) == key


def test_logarithm_over_the_whole_range_of_uniforms():
    ends = [kernels.uniform(np.uint64(0)), kernels.uniform(np.uint64(2**64 - 1))]
    assert ends == [2.0**-53, 1 - 2.0**-53]
    x = np.concatenate([ends, np.geomspace(1e-16, 0.5, 500), 1 - np.geomspace(1e-15, 0.5, 500)])
    np.testing.assert_allclose([kernels.log(value) for value in x], np.log(x), rtol=5e-16)


def test_tails_and_moments():
    z = normals(Stream(0, "test").keys({"sample": range(20)}), 10**6).ravel()
    for level in (1, 2, 3, 4, 4.5):
        expected = z.size * stats.norm.sf(level)
        for count in ((z > level).sum(), (z < -level).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)
    square = z * z
    for power, mean, variance in [(z, 0, 1), (square, 1, 2), (square * square, 3, 96)]:
        assert abs(power.mean() - mean) < 4 * np.sqrt(variance / z.size)
    assert stats.kstest(z[: 10**6], "norm").pvalue > 1e-3


def draw(seed=0, purpose="a", name=None, sample=0, level=0, step=0, substep=0, slot=0):
    key = Stream(seed, purpose, name).keys({"sample": sample, "level": [level]})[0]
    return normals(key, 200_000, step=step, substep=substep, slot=slot)


def test_no_correlation_across_any_field_of_the_address():
    counters = ["seed", "sample", "level", "step", "substep", "slot"]
    draws = [draw(), draw(purpose="b"), draw(name="T"), draw(sample=-1), draw(sample=2**32)]
    draws += [draw(**{field: value}) for field in counters for value in (1, 2, 2**31)]
    draws += [np.roll(draws[0], shift) for shift in (1, 2, 3, 512)]  # across positions
    z = np.array(draws)
    for values in (z, z * z):
        correlation = np.corrcoef(values)[np.triu_indices(len(z), 1)]
        assert np.abs(correlation).max() < 4.5 / np.sqrt(z.shape[1])


@pytest.mark.parametrize("field", ["seed", "sample", "step", "substep", "slot"])
def test_one_position_is_white_noise_along_each_field(field):
    n = 4000
    if field in ("seed", "sample"):
        keys = [Stream(i, "a").keys({}) for i in range(n)] if field == "seed" else None
        z = normals(Stream(0, "a").keys({"sample": range(n)}) if keys is None else keys, 1)[:, 0]
    else:
        z = np.array([normals(np.uint64(5), 1, **{field: i})[0] for i in range(n)])
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert max(abs(np.mean(z[lag:] * z[:-lag])) for lag in (1, 2, 4)) < 4 / np.sqrt(n)


def test_keys_ignore_the_order_of_dims():
    positions = {"a": range(2), "sample": range(3), "b": range(4)}
    keys = Stream(1, "a").keys(positions)
    assert np.unique(keys).size == 24
    for order in itertools.permutations(range(3)):
        shuffled = {dim: positions[dim] for dim in np.array(list(positions))[list(order)]}
        np.testing.assert_array_equal(Stream(1, "a").keys(shuffled), keys.transpose(order))


def test_a_shorter_draw_is_a_prefix_in_any_thread():
    long, found = normals(np.uint64(3), 2000), {}
    sizes = (1, 7, 511, 512, 513, 1999)
    threads = [
        threading.Thread(target=lambda n=n: found.update({n: normals(np.uint64(3), n)}))
        for n in sizes
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for n in sizes:
        np.testing.assert_array_equal(found[n], long[:n])


@pytest.mark.parametrize("seed", [-1, 2**63, 1.5, "1", True])
def test_bad_seeds(seed):
    with pytest.raises((TypeError, ValueError), match="seed must be"):
        choose_seed(seed)
