"""The table of runs by validation score."""


def test_rows_are_named_by_what_differs_and_never_ranked_by_a_benchmark(tmp_path):
    from fake_runs import fake_run

    from sepconv_lab.report.designs import build_tables
    from sepconv_lab.report.pooling import find_runs

    changes = [
        {},
        {"loss": "log_mse"},
        {"steps": 7},
        {"loss": {"name": "mine", "epsilon": 0.1, "code": "mine-" + "a" * 16}},
    ]
    for n, change in enumerate(changes):
        fake_run(tmp_path, [], 0, 40 - n, curves={"points": [{"step": 1, "validation/psnr": 30 + n}]}, **change)
    (table,) = build_tables(find_runs([tmp_path]))
    assert [row.label for row in table.rows] == [
        "loss=mine trainer.max_steps=100",
        "loss=l1 trainer.max_steps=7",
        "loss=log_mse trainer.max_steps=100",
        "loss=l1 trainer.max_steps=100",
    ]
