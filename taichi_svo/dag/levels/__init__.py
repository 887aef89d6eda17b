"""Work on a finished DAG level by level, at a cost that follows its nodes and not its voxels.

    any DAG file ── node_files ──┬─ merge ──────────────── plain ── .svdag words
                                 └─ merge, with mirrors ── symmetric ── .ssvdag

A build whose hash tables have not spilled hands them to ``merge`` directly, without a file.

In between, a DAG is `tables.Levels`: a table of rows for each level, from the root to the bricks.
"""
