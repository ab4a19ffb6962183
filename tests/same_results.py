import pyarrow.dataset as ds


def tables_in(folder):
    """Both tables as any reader sees them, sorted, and without the times."""
    runs = ds.dataset(f"{folder}/runs").to_table().drop_columns("seconds").sort_by("run")
    order = [(column, "ascending") for column in ("run", "piece", "step")]
    return runs, ds.dataset(f"{folder}/bundles").to_table().sort_by(order)


def assert_same_results(folder, reference):
    for found, expected in zip(tables_in(folder), tables_in(reference), strict=True):
        assert len(found) == len(expected) > 0
        different = [name for name in found.column_names if found[name] != expected[name]]
        assert not different, different
