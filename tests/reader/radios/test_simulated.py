import pytest
from radio_contract import RadioContract

from hw_configs import load_config
from reader import open_radio


class TestSimulatedRadio(RadioContract):
    @pytest.fixture(params=["sim-lab", "sim-paper"])
    def radio(self, request):
        with open_radio(load_config(request.param), seed=1) as radio:
            yield radio
