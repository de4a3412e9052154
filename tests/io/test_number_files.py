"""Tables of couplings, inputs and intervals."""

import numpy as np
import pytest

import kinising_ppl as kp
from kinising_ppl.io.number_files import read_couplings, read_intervals

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"))
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0.5,2|-1.5,0", None),
        ("a,b|0.5,2|-1.5,0", "ab"),
        ("target,a,b|a,0.5,2|b,-1.5,0", "ab"),
        ("target,a,b|b,-1.5,0|a,0.5,2", "ab"),
        ("TARGET,A,B|b,-1.5,0|a,0.5,2", "ab"),
        (",a,b|1,-1.5,0|0,0.5,2", "ab"),
        (",target,a,b|0,b,-1.5,0|1,a,0.5,2", "ab"),
        ("from,a,b|a,0.5,-1.5|b,2,0", "ab"),
        ("target,7,3|3,-1.5,0|7,0.5,2", "73"),
        ("7,3|0.5,2|-1.5,0", "73"),
        ("target,a,b,remark|a,0.5,2,sure|b,(1.5),0,", "ab"),
        ("target;a;b|a;0,5;2|b;1,5-;0", "ab"),
    ],
)
def test_couplings(text, names, file):
    couplings, found = read_couplings(file(text))
    assert couplings.tolist() == [[0.5, 2], [-1.5, 0]] and found == (names and tuple(names))


@pytest.mark.parametrize(
    "names", [None, ["0", "1", "2"], ["12", "3", "7"], ["1/1", "1/2", "2/1"], ["a", "A", "target"]]
)
def test_our_own_table_of_couplings_comes_back(names, tmp_path):
    network = kp.KineticIsing.random(3, seed=0).replace(names=names)
    kp.export_csv(network, tmp_path / "a.csv")
    couplings, found = read_couplings(tmp_path / "a.csv")
    assert couplings.tolist() == network.couplings.tolist() and (names is None or list(found) == names)


@pytest.mark.parametrize(
    ("text", "message"),
    [("target,a,b|a,0.5,2|c,1.5,0", "same name"), ("0.5,2|1.5,0|1,1", "square"), ("a,b|0.5,#REF!|1.5,0", "Line 2")],
)
def test_doubtful_couplings_are_refused(text, message, file):
    with pytest.raises(kp.InputError, match=message):
        read_couplings(file(text))


TIMED = kp.Recording(np.ones((4, 2)), times=[1.0, 1.1, 1.2, 1.3], bin_width=0.1)
TRIALS = kp.Recording(np.ones((2, 2, 2)), times=[[1.0, 1.1], [5.0, 5.1]], bin_width=0.1)


@pytest.mark.parametrize(
    ("recording", "text"),
    [
        (TIMED, "light|1|2|-3|4"),
        (TIMED, "TIME,LIGHT,NOTE|1.3,4,|1.2,(3),odd|1.1,2,|1.0,1,"),
        (TIMED, "time (ms),light|900,9|1000,1|1100,2|1200,3-|1300,4|1400,9"),
        (TIMED, "time,light|1.05,1|1.15,2|1.25,-3|1.35,4"),
        (TIMED, "step,light|3,4|0,1|1,2|2,-3"),
        (kp.Recording(np.ones((4, 2))), "time,light|0.3,4|0,1|0.1,2|0.2,-3"),
        (TRIALS, "trial,time,light|2,0.1,4|1,0,1|1,0.1,2|2,0,-3"),
        (TRIALS, "time,light|5.1,4|1.0,1|1.1,2|5.0,-3"),
        (TRIALS, "time,light|0,1|0.1,2|0,-3|0.1,4"),
    ],
)
def test_inputs_meet_their_bins(recording, text, file):
    inputs = kp.read_recording(recording, inputs=file(text)).inputs
    assert inputs.shape[-1] == 1 and inputs.flatten().tolist() == [1, 2, -3, 4]


@pytest.mark.parametrize("name", ["step", "t", "trial", "frame"])
def test_a_stimulus_may_have_the_name_of_a_clock(name, file):
    inputs = kp.read_recording(TIMED, inputs=file(f"light,{name}|5,0|6,0|7,1|8,1")).inputs
    assert inputs.tolist() == [[5, 0], [6, 0], [7, 1], [8, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,light|0,1|0.1,2|0.2,3|0.3,4", "start at 1 s"),
        ("time,light|1.0,1|1.2,2|1.4,3|1.6,4", "one row for each"),
        ("light,tone|#DIV/0!,1|2,2|3,3|4,4", "Line 2"),
        ("light,tone|oops,1|2,2|3,3|4,4", "Line 2"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(text, message, file):
    with pytest.raises(kp.InputError, match=message):
        kp.read_recording(TIMED, inputs=file(text))


@pytest.mark.parametrize(
    "text", ["0.5,1|2,3", "trial,stop (ms),start (ms),cue|1,1000,500,7|2,3000,2000,8", ",a,b|0,0.5,1|1,2,3"]
)
def test_intervals(text, file):
    assert read_intervals(file(text)).tolist() == [[0.5, 1], [2, 3]]
