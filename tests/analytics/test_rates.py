from pathlib import Path

import pytest

from vinbatch.analytics.rates import read_rates
from vinbatch.job.errors import RefusedError

BASE = "currency: XTS\ncpu_core_hour: 0.1\n"


def test_the_example_reads():
    rates = read_rates(Path(__file__).parents[2] / "manifests/rates.yaml")
    assert (rates.cpu_core_hour, rates.gpu_price("NVIDIA A100-SXM4-80GB")) == (0.1, 4)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("rates.yaml", "Currency: €\r\nCPU core hour: 0,05\r\n".encode("cp1252")),
        ("rates.yml", "currency: €\ncpu_core_hour: 5e-2\ngpu_hour:\n".encode("utf-16")),
        ("rates.JSON", '{"version": 1, "currency": "€", "cpu_core_hour": 0.05}'.encode("utf-8-sig")),
    ],
)
def test_files_as_people_save_them(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    rates = read_rates(tmp_path / name)
    assert (rates.currency, rates.cpu_core_hour) == ("€", 0.05)


def test_the_closest_model_gives_the_price(tmp_path):
    (tmp_path / "rates.yaml").write_text(BASE + "gpu_hour: {l4: 1, A100: 2, A100 80GB: 3}")
    rates = read_rates(tmp_path / "rates.yaml")
    devices = ("NVIDIA L4", "NVIDIA A100-SXM4-40GB", "NVIDIA A100-SXM4-80GB")
    assert [rates.gpu_price(device) for device in devices] == [1, 2, 3]
    with pytest.raises(RefusedError, match="no price for the GPU 'NVIDIA L40S'"):
        rates.gpu_price("NVIDIA L40S")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a rate file"),
        (BASE + "version: 2", "version 1, not 2"),
        (BASE + "gpu_hours: {L4: 1}", "did you mean 'gpu_hour'"),
        (BASE + "gpu_hour: 1", "each model"),
        (BASE + "gpu_hour: {L4: -1}", "not a price"),
        (BASE + "gpu_hour: {L4: .nan}", "not a price"),
        (BASE + "gpu_hour: {L4: '1,250'}", "two ways"),
        (BASE + "gpu_hour: {L4: 1,25}", "each model"),
        ("currency: XTS", "cpu_core_hour needs"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    (tmp_path / "rates.yaml").write_text(text)
    with pytest.raises(RefusedError, match=cause):
        read_rates(tmp_path / "rates.yaml")
