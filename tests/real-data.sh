#!/usr/bin/env bash
# Runs the tests of real keys, signatures and indexes. Those files belong to their publishers, so they
# are not in this repository; CONTRIBUTING.md says what the folder holds.
#
# Usage: tests/real-data.sh FOLDER
set -euo pipefail
PLUGMIRROR_TEST_DATA=$(realpath "${1:?name the folder that holds terraform/, celerity/ and influxdb/}")
export PLUGMIRROR_TEST_DATA
exec "$(dirname "$0")/interop.sh" real_data
