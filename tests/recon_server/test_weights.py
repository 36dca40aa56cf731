import numpy as np
import pytest

from recon_server import InputError, reconstruct
from recon_server.weights import SHIPPED, WeightStore, write_weights


def test_weights_are_found_by_name_and_by_path_only_where_that_is_allowed(tmp_path):
    (folder := tmp_path / "served").mkdir()
    for path in folder / "knee.npz", tmp_path / "private.npz":
        write_weights(path, {"kernel": np.arange(3)})
    store = WeightStore(folder)
    assert store("knee")["kernel"].tolist() == store("knee.npz")["kernel"].tolist() == [0, 1, 2]
    assert "linear_0" in store("default")
    for name in "../private", "../private.npz", str(tmp_path / "private.npz"), str(folder / "knee.npz"), "*":
        with pytest.raises(InputError, match=r"valid: default, knee\. A server takes no paths"):
            store(name)
    assert list(WeightStore(allow_paths=True)(str(tmp_path / "private.npz"))) == ["kernel"]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"kernel": np.ones(3)}, "no format version"),
        ({"version": 2}, "format version 2"),
        ({"version": 1, "kernel": np.array([{}], object)}, "cannot be read"),
        ({"version": 1, "kernel": np.array([np.nan])}, "finite numbers"),
        ({"version": "one"}, "finite numbers"),
        ({"version": 1, "kernel": np.zeros(17 << 20, np.uint8)}, "more than 16 MiB"),
        ({"version": 1, "linear_0": np.ones((1, 1, 5, 5))}, r"linear_0 of shape \(1, 1, 7, 7\)"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(tmp_path, arrays, cause):
    np.savez_compressed(tmp_path / "wrong.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        reconstruct(np.ones((8, 8)), "pf-cnn", weights=tmp_path / "wrong.npz")


@pytest.mark.parametrize("content", [b"", b"text", SHIPPED.read_bytes()[:3000], None])
def test_a_damaged_file_is_refused_without_the_servers_path(tmp_path, content):
    path = tmp_path / "cut.npz"
    path.mkdir() if content is None else path.write_bytes(content)
    with pytest.raises(InputError, match="'cut' cannot be read") as refusal:
        WeightStore(tmp_path)("cut")
    assert str(tmp_path) not in str(refusal.value)
