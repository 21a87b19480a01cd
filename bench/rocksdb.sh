# shellcheck shell=bash
# Source this before building with `--features rocksdb`. It installs conda-forge's RocksDB under
# `target`, unless it is there, and tells the build to link to it. It needs `micromamba`.

rocksdb_prefix=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)/target/rocksdb
export ROCKSDB_LIB_DIR=$rocksdb_prefix/lib

# The version is that of the headers in the `rocksdb` crate. Like the other engines, this build
# uses the system's allocator.
[[ -e $ROCKSDB_LIB_DIR/librocksdb.so ]] ||
    micromamba create --yes --quiet --prefix "$rocksdb_prefix" --channel conda-forge 'rocksdb=11.8=*_default'
