/* Printing the parts that the reports of `status` and `locks` have in common. */
#pragma once

#include "tools/cli/cli.h"

void show_name(const char *before, const json_t *object, const char *key);
void show_party(const json_t *party);
void show_resource(const json_t *lock);
void show_wait(const json_t *edge);
void show_section(const char *title, const json_t *items, void (*print)(const json_t *));
