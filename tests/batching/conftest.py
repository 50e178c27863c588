from tests.results.conftest import _rescues_go_to_a_scratch_folder, pristine, recording  # noqa: F401
