/* The contents of data pages. */
#pragma once

#include "pager/store.h"

/*
 * Stores `count` whole pages. An entry of `refs` with an address names an uncommitted page of the
 * caller's to overwrite; the others get new pages, which are the caller's until it commits or
 * frees them. Failing, it allocates nothing, but may have overwritten some pages if the store
 * has failed too.
 */
int data_write(struct store *store, const uint8_t *bytes, size_t count, struct page_ref *refs);

/* Reads and verifies `count` pages. An entry with no address is a hole, and reads as zeros. */
int data_read(struct store *store, const struct page_ref *refs, size_t count, uint8_t *bytes);

/*
 * The same, to be called without the mutex. A page may by now be reused, or not be written yet;
 * the checksums notice, and it returns false. The caller then starts over with data_read().
 */
bool data_try_read(struct store *store, const struct page_ref *refs, size_t count, uint8_t *bytes);
