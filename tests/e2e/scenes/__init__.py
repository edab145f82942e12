"""The sites, users and steps that several files of tests share, built from the harness and the servers."""
