import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw_configs import ConfigError, load_config
from hw_configs.epcs import read_epcs

A, B = "300833B2DDD9014000000004", "0034B00710ADE30000000000"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "my tags.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_epcs(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        f"{A}\n{B}",
        f"\n\n{A.lower()}  \r\n\r\n 0x{B}\r\n{A}\r\n",
        f"{A}\r{B}\r".encode("utf-8-sig"),
        f"EPC\r\n{A}\r\n{B}\r\n".encode("utf-16"),
        f"{A}\n{B}\n".encode("utf-16-be"),
        "3008 33B2 DDD9 0140 0000 0004\n0034-b007-10ad-e300-0000-0000\n",
        f"# shelf 3\n{A}  # the red one\n{B}\n",
        f"Tags of the lab\n\n{A}\n{B}\n",
        f"{A}, {B}\n",
        f'sep=;\nExport, 2 tags;;\nName;EPC (hex);RSSI\n"Tür; links";{A};-61,5\n;;\nb;{B};-70,0\n',
        f"Name;epc\nTür;{A}\nFenster;{B}\n".encode("cp1252"),
        f'#,Tag EPC,TID\n1,="{A}",E2801160200074CF085C09A1\n2,\'{B},E2801160200074CF085C09A2\n',
        f"1\t{A}\t-61,5\n2\t{B}\t-70,0\n",
        f'EPC,note\n{A},"two\nlines"\n{B},\n',
    ],
)
def test_lists_as_people_save_them_give_the_same_epcs(read, content):
    assert read(content) == (A, B)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds 0 EPCs"),
        ("EPC\n", "holds 0 EPCs"),
        (f"{A}\n{B[2:]}\n", "line 2.*leading zeros"),
        (f"{A[:-1]}O\n{B}\n", "line 1.*hexadecimal"),
        (f"{A}\n3,00833E+23\n", "line 2.*spreadsheet"),
        ("EPC;name\n3.00833E+23;a\n", "line 2.*spreadsheet"),
        (f"{A},{B}\n{B},{A}\n", "which column"),
        (b"PK\x03\x04rest", "workbook"),
        ("\n".join(f"{k:024X}" for k in range(1025)), "holds 1025"),
        (b"0" * (4 * 2**20 + 1), "too large"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_list_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ConfigError, match=message):
        read(content)


@given(st.binary(max_size=60) | st.text('0aE;,"\n\t #+\0', max_size=60).map(str.encode))
def test_no_file_raises_anything_else(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed-epcs"
    path.write_bytes(data)
    try:
        epcs = read_epcs(path)
    except ConfigError:
        return
    assert all(len(bytes.fromhex(epc)) % 2 == 0 for epc in epcs)


def test_a_configuration_keeps_the_epcs_and_not_the_path(tmp_path):
    (tmp_path / "tags.txt").write_text(f"{A}\n{B}\n")
    gen2 = load_config("sim-gen2", {"gen2.epc_file": str(tmp_path / "tags.txt")}).gen2
    assert (gen2.epcs, gen2.epc_file) == ((A, B), "")
    assert load_config("sim-gen2", [f"gen2.epcs=0x{A.lower()}; {B}"]).gen2.epcs == (A, B)
    with pytest.raises(ConfigError, match="no file"):
        load_config("sim-gen2", {"gen2.epc_file": str(tmp_path)})
    with pytest.raises(ConfigError, match=r"gen2.epcs.*multiple of 4"):
        load_config("sim-gen2", ["gen2.epcs=123"])
