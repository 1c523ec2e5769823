//! `examples/airflow`, at work.
