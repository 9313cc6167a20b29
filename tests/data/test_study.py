import pytest

from fedsitl import Study
from fedsitl.errors import ConfigError

TEXT = """
name = "kidney"
time_unit = "years"
landmark = 5
taus = { step = 0.05, max = 0.3 }
[[curves]]
name = "gfr"
domain = [0, 5]
[[scalars]]
name = "age"
[[scalars]]
name = "sex"
levels = ["female", "male"]
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "study.toml").write_text(text)
        return Study.load(tmp_path / "study.toml")

    return load


def test_a_study_gives_its_terms_and_levels(load):
    study = load(TEXT)
    assert study.terms == ("intercept", "age", "sex[male]", "gfr")
    assert study.grid.tolist() == [0.05, 0.1, 0.15, 0.2, 0.25, 0.3]
    assert load(TEXT.replace("0.3 ", "0.12 ")).grid.tolist() == [0.05, 0.1, 0.12]


def test_the_fingerprint_follows_meaning_not_spelling(load):
    respelt = "# agreed\nintercept = true\n" + TEXT.replace("5\n", "5.0\n")
    reordered = TEXT.replace('[[scalars]]\nname = "age"\n', "") + '[[scalars]]\nname = "age"'
    assert load(respelt).fingerprint == load(reordered).fingerprint == load(TEXT).fingerprint


@pytest.mark.parametrize(
    ("old", "new", "difference"),
    [
        ("landmark = 5", "landmark = 6", "landmark is 6.0 there and 5.0 here"),
        ("[0, 5]", '[0, 5]\ntransform = "log"', 'curves.gfr.transform is "log" there and absent'),
        ('"female", "male"', '"male", "female"', 'scalars.sex is ["male", "female"] there'),
        ('"age"', '"weight"', "scalars.age is absent there"),
    ],
)
def test_a_difference_changes_the_fingerprint_and_is_named(load, old, new, difference):
    study, other = load(TEXT), load(TEXT.replace(old, new))
    assert study.fingerprint != other.fingerprint
    assert difference in "; ".join(study.differences(other))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("landmark", "landmrak", 'Did you mean "landmark"'),
        ("[0, 5]", "[0, 6]", "ends after the landmark"),
        ("[0, 5]", "[5, 0]", "must end after it starts"),
        ('"age"', '"gfr"', '"gfr" is taken'),
        ('"male"', '"Female"', "listed twice"),
        ("max = 0.3", "max = 1", "taus.max"),
        ('name = "kidney"', "", '"name" is missing'),
        ("landmark = 5", "landmark = ", "not valid TOML"),
    ],
)
def test_a_wrong_study_is_explained(load, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load(TEXT.replace(old, new))
