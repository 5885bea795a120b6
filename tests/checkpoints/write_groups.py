"""Write a stopped survey of groups with 84ac75b, which padded all to one length."""

from pathlib import Path

import jax

from tests.data.helpers import decay, fit, wells

FILE = Path(__file__).parent / "v4-groups.npz"


def survey(file, **options):
    # Processors differ in the last digit of `exp`, and the file holds a digest of the data.
    table = wells([10, 8] * 30 + [300]).round(6).astype({"well": "Int64"}).assign(note="text")
    table.loc[3, "y"] = None
    options["per_dataset"] = lambda rows: {"x0": {"a": rows["t"][-1], "k": 2.0}}
    return fit(decay, table.groupby("well"), checkpoint=file, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    survey(FILE, callback=lambda so_far: so_far.success.any())
