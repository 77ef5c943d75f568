// Grafana's dashboard type leaves each panel's options open. This closes them, by the panel's type.
import type * as raw from "@grafana/schema/dist/types/raw/dashboard/x/dashboard_types.gen.js";
import type * as stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen.js";
import type * as table from "@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen.js";
import type * as series from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen.js";

/** JSON holds an enum's text in place of its member. */
type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;

/** The package has no type for a Prometheus query, so these are the keys that the dashboards may use. */
type Target = { refId: string; expr: string; legendFormat?: string; instant?: boolean; format?: "table" };

type Panel<Type, Options, Custom> = Omit<raw.Panel, "type" | "targets" | "options" | "fieldConfig"> & {
  type: Type;
  targets: Target[];
  options: Partial<Options>;
  fieldConfig: Omit<raw.FieldConfigSource, "defaults"> & {
    defaults: Omit<raw.FieldConfig, "custom"> & { unit: string; custom?: Partial<Custom> };
  };
};

export type Dashboard = Json<
  Omit<raw.Dashboard, "panels"> & {
    panels: (
      | Panel<"stat", stat.Options, never>
      | Panel<"table", table.Options, table.FieldConfig>
      | Panel<"timeseries", series.Options, series.FieldConfig>
    )[];
  }
>;
