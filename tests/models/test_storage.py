import copy
import json
import shutil

import pytest
import torch

from adaptkit import AcousticModel, InputError, Profile
from adaptkit.models import GeometricDurations, load_profiles, save_profiles


class OwnDurations(GeometricDurations):
    pass


@pytest.fixture
def folder(digit_model, tmp_path):
    digit_model.save(tmp_path / "model")
    return tmp_path / "model"


def edit(folder, **changes):
    path = folder / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_model_comes_back_whole(digit_model, folder):
    loaded = AcousticModel.load(folder)
    torch.testing.assert_close(loaded.state_dict(), digit_model.state_dict(), atol=0, rtol=0)
    assert loaded.weights == digit_model.weights
    assert loaded.lexicon.to_dict() == digit_model.lexicon.to_dict()
    assert loaded.fingerprint() == digit_model.fingerprint()


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda folder: edit(folder, version=99), "version 99.*Upgrade"),
        (lambda folder: edit(folder, units={}), "damaged"),
        (lambda folder: (folder / "model.json").write_text("{"), "model.json is damaged"),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"x"), "safetensors is damaged"),
        (lambda folder: (folder / "model.safetensors").unlink(), "safetensors is damaged"),
        (shutil.rmtree, "not a model"),
    ],
)
def test_a_damaged_or_newer_model_is_named(folder, harm, message):
    harm(folder)
    with pytest.raises(InputError, match=message):
        AcousticModel.load(folder)


def test_a_class_of_the_users_loads_only_when_allowed(digit_model, tmp_path):
    model = copy.deepcopy(digit_model)
    model.durations = OwnDurations(model.durations.num_states)
    model.save(tmp_path / "own")
    with pytest.raises(InputError, match="allow="):
        AcousticModel.load(tmp_path / "own")
    assert (
        type(AcousticModel.load(tmp_path / "own", allow=[OwnDurations]).durations) is OwnDurations
    )


def test_saving_never_deletes_other_files(digit_model, folder):
    (folder / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match=r"thesis\.txt"):
        digit_model.save(folder)
    assert (folder / "thesis.txt").read_text() == "mine"


def test_profiles_keep_odd_names_apart_and_leave_the_model_alone(digit_model, tmp_path):
    fingerprint, means = digit_model.fingerprint(), digit_model.mixture.means.detach()
    names = ["Ann", "ann", "../é/x"]
    made = {
        name: Profile(name, fingerprint, "map", {"emissions.means": means + number})
        for number, name in enumerate(names)
    }
    save_profiles(made, tmp_path)
    loaded = load_profiles(tmp_path)
    for number, name in enumerate(names):
        assert torch.equal(loaded[name].apply(digit_model).mixture.means, means + number)
    assert digit_model.fingerprint() == fingerprint


def test_a_profiles_state_is_kept_without_its_zeros_or_its_repeats(tmp_path):
    counts, change = torch.zeros(300, 128, dtype=torch.float64), torch.randn(5000)
    counts[torch.arange(300), torch.randint(128, (300,))] = torch.rand(300).double()
    state = {"counts": counts, "none": torch.zeros(9000), "twin": change.clone(), "few": counts[0]}
    Profile("a", "model", "map", {"x": change}, state).save(path := tmp_path / "a.safetensors")
    torch.testing.assert_close(Profile.load(path).state, state, rtol=0, atol=0)
    assert path.stat().st_size < 1.5 * change.nbytes


def test_a_damaged_profile_is_named(tmp_path):
    path = tmp_path / "a.safetensors"
    Profile("a", "model", "map", {"x": torch.ones(9)}).save(path)
    path.write_bytes(path.read_bytes()[:-1] + b"\0")
    with pytest.raises(InputError, match=r"a\.safetensors is damaged"):
        Profile.load(path)
