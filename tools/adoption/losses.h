/*
 * What would not come through a copy as it is, told before the copy is begun. Whatever protects the
 * files is a reason to refuse; the rest is named, one line for each kind.
 */
#pragma once

#include "pager/store.h"
#include "tools/adoption/home.h"

/* What root's mount must allow for the files to work as they do now. */
struct privileges {
    bool setuid, devices;
};

/* Of the directory that is being adopted. Returns the exit status. */
int losses_of_adopting(const struct home *home, int dir, struct privileges *needed);

/* Of the image that is being ejected. The home must have its marker. Returns likewise. */
int losses_of_ejecting(const struct home *home, const struct store *store);
