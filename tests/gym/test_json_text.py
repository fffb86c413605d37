import json
import pickle

import pytest

from relay_gym import Scenario

FAULTS = {
    '{\n "snr_db": 3\n "mode": "fixed"}': """line 3, column 2: '"mode": "fixed"}'""",
    "{'snr_db': 3}": "double quotes at line 1, column 2",
    '{"snr_db":': """ends too early, at line 1, column 11, after '{"snr_db":'""",
    " \n": "it is empty",
    "[" + "1, " * 999 + "oops" + ", 1" * 999 + "]": "1, oops, 1",
    "[" * 10**5: "nested too deeply",
    "1" * 10**4: "too many digits",
}


@pytest.mark.parametrize(("text", "cause"), FAULTS.items(), ids=FAULTS.values())
def test_invalid_json_gets_one_short_line_with_the_file_and_the_place(tmp_path, text, cause):
    file = tmp_path / "mine.json"
    file.write_text(text)
    with pytest.raises(ValueError, match=r"^not valid JSON: .{1,150}$") as bare:
        Scenario.from_json(text)
    with pytest.raises(ValueError, match="not valid JSON") as named:
        Scenario.from_file(file)
    assert cause in str(bare.value)
    assert str(named.value) == f"{file}: {bare.value}"


@pytest.mark.parametrize("text", ['{\n"mode": fixed}', b'{\n"mode":"\xe9"}'])
def test_the_error_is_still_that_of_the_json_module_and_crosses_processes(text):
    with pytest.raises(json.JSONDecodeError) as caught:
        Scenario.from_json(text)
    assert (caught.value.lineno, caught.value.colno) == (2, 9)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_byte_order_mark_is_no_fault():
    assert Scenario.from_json('\ufeff{"snr_db": 3}').snr_db == 3
