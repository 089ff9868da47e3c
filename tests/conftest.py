import pytest
import torch


@pytest.fixture(autouse=True)
def seeded_double_precision():
    """Each test starts from the same generator, in float64, and may change either."""
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)
