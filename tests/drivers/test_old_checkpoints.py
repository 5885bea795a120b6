"""The files of every format version open, whole. Those in tests/checkpoints never change."""

import shutil

import numpy as np
import pytest

from jocfpa import AskTell, Status, ocfpa_run
from tests.checkpoints import write, write_fits, write_groups, write_unsaid
from tests.helpers import LOWER, ROOT, UPPER, assert_same, rugged, slow

FOLDER = ROOT / "tests" / "checkpoints"
# Lévy steps are float32, which JAX rounds differently from one version to the next.
ROUNDING = {"rtol": 1e-7, "atol": 1e-7}
# One such step may cross the box, and processors round its last digits differently.
ONE_STEP = {"rtol": 0, "atol": 2 * np.finfo(np.float32).eps * np.ptp(write.BOX)}
CALL = {"fun": rugged, "lower": LOWER, "upper": UPPER, "key": 5, "max_evals": 3000}

# How the three oldest files were made.
VERSION_1 = {
    "ocfpa": {},
    "adaptive": {
        "method": "adaptive",
        "seeds": 2,
        "history": 3,
        "polish": True,
        "constraints": lambda x: x.sum() - 1,
        "integer": np.arange(4) == 0,
    },
}


@pytest.mark.parametrize("name", ["ocfpa", slow("adaptive")])
def test_a_version_1_file_opens_whole(name, tmp_path):
    file = shutil.copy(FOLDER / f"v1-{name}.npz", tmp_path)
    with np.load(file) as stored:
        assert stored["format_version"] == 1
        nfev, best = stored["state.clock.nfev"], stored["state.best.score.value"]
    opened = ocfpa_run(**CALL, **VERSION_1[name], checkpoint=file, pause_at=0)
    assert_same((opened.nfev, opened.fun), (nfev, best))
    finished = ocfpa_run(**CALL, **VERSION_1[name], checkpoint=file)
    assert (finished.status == Status.BUDGET_USED).all()
    assert (finished.fun < best).all()


def test_a_version_1_file_of_ask_tell_opens_whole():
    opt = AskTell(LOWER, UPPER, 5, method="adaptive").load(FOLDER / "v1-ask-tell.npz")
    assert (opt.result.nfev, opt.result.fun) == (20, -19)
    opt.tell(np.full(8, -20))
    assert (opt.result.nfev, opt.result.fun) == (28, -20)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("name", [slow(name) if name != "paper" else name for name in write.RUNS])
def test_a_run_goes_on(version, name, tmp_path):
    file = shutil.copy(FOLDER / f"v{version}-run-{name}.npz", tmp_path)
    then = dict(np.load(FOLDER / f"v{version}-expected.npz"))
    opened = write.run(name, file, pause_at=0)
    for field in write.FIELDS:
        np.testing.assert_array_equal(getattr(opened, field), then[f"{name}.{field}"])
    finished = write.run(name, file)
    assert (finished.status == Status.BUDGET_USED).all()
    assert (finished.nfev > 2980).all()
    assert (finished.fun <= opened.fun).all()
    np.testing.assert_array_equal(finished.history[..., :1], opened.history[..., :1])
    if name == "paper":
        np.testing.assert_allclose(finished.population, then[f"{name}.end"], **ROUNDING)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("name", [n if n in ("first", "late") else slow(n) for n in write.WAITING])
def test_a_waiting_batch_is_given_again_and_its_values_count(version, name, tmp_path):
    then = dict(np.load(FOLDER / f"v{version}-expected.npz"))
    write.optimizer(name).load(FOLDER / f"v{version}-ask-{name}.npz").save(tmp_path / "anew.npz")
    opt, batch = write.optimizer(name).load(tmp_path / "anew.npz"), then[f"{name}.batch"]
    for field in write.FIELDS:
        np.testing.assert_array_equal(getattr(opt.result, field), then[f"{name}.{field}"])
    np.testing.assert_allclose(opt.ask(), batch, **ONE_STEP)
    opt.tell(-np.arange(len(batch)))
    np.testing.assert_allclose(opt.result.x, batch[-1], **ONE_STEP)
    assert opt.result.nfev == then[f"{name}.nfev"] + len(batch)
    write.advance(opt, np.inf)
    assert opt.result.nfev > write.BUDGET - 20


@pytest.mark.parametrize("version", [2, slow(3), 4, 5])
@pytest.mark.parametrize("name", ["paused", slow("seeds"), "ended"])
def test_a_fit_goes_on(version, name, tmp_path):
    file = shutil.copy(FOLDER / f"v{version}-fit-{name}.npz", tmp_path)
    then, seeds = dict(np.load(FOLDER / f"v{version}-fits-expected.npz")), write.FITS[name][0]
    opened = write.fit(file, seeds, pause_at=0)
    for field in ("x", "fun", "nfev", "history"):
        np.testing.assert_allclose(getattr(opened, field), then[f"{name}.{field}"], rtol=1e-15)
    if name == "ended":
        np.testing.assert_allclose(opened.stderr, then["ended.stderr"], rtol=1e-6)
        assert opened.status == Status.CONVERGED
    np.testing.assert_array_equal(opened.nit, then[f"{name}.nit"])
    finished = write.fit(file, seeds)
    assert (finished.status == Status.CONVERGED).all()
    for field in ("x", "stderr"):
        np.testing.assert_allclose(
            np.asarray(getattr(finished, field)) / then[f"ended.{field}"], 1, rtol=1e-4
        )


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_survey_goes_on(version, tmp_path):
    then = dict(np.load(FOLDER / f"v{version}-fits-expected.npz"))["survey.x"]
    finished, done = (
        write.survey(shutil.copy(FOLDER / f"v{version}-survey.npz", tmp_path)),
        np.isfinite(then),
    )
    assert done.any() and not done.all() and finished.success.all()
    np.testing.assert_array_equal(finished.x[done], then[done])


@pytest.mark.parametrize("version", [3, slow(4), slow(5)])
def test_a_survey_of_fits_keeps_its_finished_fits_and_goes_on(version, tmp_path):
    then = dict(np.load(FOLDER / f"v{version}-more-expected.npz"))
    fits = write.survey_of_fits(shutil.copy(FOLDER / f"v{version}-survey-of-fits.npz", tmp_path))
    done = then["fits.['status']"] == Status.CONVERGED
    assert done.any() and not done.all() and (fits.status == Status.CONVERGED).all()
    for name, leaf in write.kept_of(fits).items():
        np.testing.assert_array_equal(leaf[done], then[f"fits.{name}"][done], name)
    np.testing.assert_allclose(fits.x["decay"][1::3, 1], np.linspace(0.5, 2, 40)[1::3], rtol=0.1)
    assert fits.at_bound["offset"].tolist() == [i % 3 == 0 for i in range(40)]
    assert not fits.at_bound["decay"].any() and (fits.dof == 17).all()
    assert_same((fits.minima.fun[:, 0], fits.minima.x["decay"][:, 0]), (fits.fun, fits.x["decay"]))


@pytest.mark.parametrize("version", [3, slow(4), slow(5)])
def test_a_waiting_slice_is_given_again_and_its_values_count(version):
    then = dict(np.load(FOLDER / f"v{version}-more-expected.npz"))
    opt = write.optimizer("slices").load(FOLDER / f"v{version}-ask-slices.npz")
    for field in write.FIELDS:
        np.testing.assert_array_equal(getattr(opt.result, field), then[f"slices.{field}"])
    np.testing.assert_array_equal(opt.ask(), then["slices.batch"])
    opt.tell([0, -1])
    np.testing.assert_array_equal(opt.result.x, then["slices.batch"][1])
    write.advance(opt, 100)
    assert opt.result.nfev == then["slices.nfev"] + 102


@pytest.mark.parametrize("name", [n if n == "plain" else slow(n) for n in write_unsaid.CALLS])
def test_a_run_goes_on_with_the_defaults_that_it_began_with(name, tmp_path, float32, lenient):
    file = shutil.copy(FOLDER / f"v4-unsaid-{name}.npz", tmp_path)
    result = ocfpa_run(**write_unsaid.CALLS[name], checkpoint=file)
    assert result.success and result.x.dtype == np.float32
    assert ("polish" in result.method) == (name == "equality")
    then = np.load(FOLDER / "v4-unsaid-expected.npz")[name]
    # A noisy run now leaves a tenth of its budget to the audits.
    np.testing.assert_allclose(result.x, then, atol=0.02 if name == "noisy" else 1e-3, strict=True)


def test_ask_tell_goes_on_with_the_defaults_that_it_began_with(float32):
    opt = AskTell(**write_unsaid.BOX).load(FOLDER / "v4-unsaid-ask.npz")
    result = write_unsaid.finish(opt).result
    then = np.load(FOLDER / "v4-unsaid-expected.npz")["ask"]
    assert result.method == "OCFPA"
    np.testing.assert_allclose(result.x, then, atol=1e-5, strict=True)


@pytest.mark.slow
def test_a_survey_of_groups_that_were_padded_to_one_length_goes_on(tmp_path):
    fits = write_groups.survey(shutil.copy(write_groups.FILE, tmp_path))
    with np.load(write_groups.FILE) as stored:
        ended = np.flatnonzero(stored["result.status"] != Status.PAUSED)
        assert 0 < len(ended) < 61
        assert_same(fits.x["a"][ended], stored["result.x['a']"][ended])
    assert (fits.status == Status.LOCAL_MINIMUM).all()
    np.testing.assert_allclose(fits.x["a"], write_groups.survey(None).x["a"], rtol=1e-6)


@pytest.mark.slow
def test_finished_fits_with_known_noise_get_the_criteria_of_today(tmp_path):
    fits = write_fits.known_noise(shutil.copy(write_fits.KNOWN_NOISE, tmp_path))
    with np.load(write_fits.KNOWN_NOISE) as stored:
        assert_same(fits.x, stored["result.x"])
    np.testing.assert_allclose(fits.aic, fits.fun + 2 * 3)
    np.testing.assert_allclose(fits.bic, write_fits.known_noise(None).bic)


@pytest.mark.slow
def test_a_joint_fit_goes_on(tmp_path):
    fits, anew = write_fits.joint(shutil.copy(write_fits.JOINT, tmp_path)), write_fits.joint(None)
    assert (fits.status == Status.CONVERGED).all()
    np.testing.assert_allclose(fits.x, anew.x, atol=1e-6)
