"""Problems and file readers, shared by the benchmarks and the tests."""
