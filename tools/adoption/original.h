/*
 * The directory that an adoption has moved aside. A shell that was in it would go on writing there,
 * so each of its directories is replaced by a new one with the same entries and attributes. The old
 * ones are then deleted, and the kernel refuses whatever is tried in them.
 */
#pragma once

#include "tools/adoption/home.h"

/* Deletes no file. If it is cut off, calling it again finishes it. Says what it could not do. */
void original_cut_loose(const struct home *home);
