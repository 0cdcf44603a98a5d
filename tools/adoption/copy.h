/* The copies between an adopted directory's image and the host. Each is compared once it is made.
 */
#pragma once

#include "fs/transfer/export.h"
#include "tools/adoption/home.h"
#include "tools/adoption/survey.h"

#define COPY_UNCOMMITTED                                                                       \
    "has rescued files or named transactions, which a copy would lack; 'pactfs status' shows " \
    "them. Apply, commit or drop them first"

/* These say why they fail, and return the exit status. */

/* Makes the home's image. */
int copy_in(const struct home *home, int dir, const struct survey *survey);

/* Makes HOME_COPY of it. Refuses if it has work that is not committed. */
int copy_out(const struct home *home, struct device *device, struct export_totals *totals);
