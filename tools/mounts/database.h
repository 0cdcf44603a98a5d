/* Knowing SQLite's files, which are sound only together: X, X-journal, X-wal and X-shm. */
#pragma once

#include <stdbool.h>

/* Whether the file is one of those, or is empty and named like a database. */
bool database_has_file(const char *path);
