//! The tables.

/// The nine tables, the two secondary indexes, and the loader's notes.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Table {
    /// Warehouses.
    Warehouse,
    /// Districts.
    District,
    /// Customers.
    Customer,
    /// Payments.
    History,
    /// The undelivered orders. The key is the whole row.
    NewOrder,
    /// Orders.
    Order,
    /// The lines of orders.
    OrderLine,
    /// Items.
    Item,
    /// Each warehouse's stock of each item.
    Stock,
    /// The index of customers by last and first name.
    CustomerByName,
    /// The index of orders by customer.
    OrderByCustomer,
    /// The warehouse count, and the parts of the population that are loaded.
    Meta,
}

impl Table {
    /// Every table, each at the index `table as usize`.
    pub const ALL: [Self; 12] = [
        Self::Warehouse,
        Self::District,
        Self::Customer,
        Self::History,
        Self::NewOrder,
        Self::Order,
        Self::OrderLine,
        Self::Item,
        Self::Stock,
        Self::CustomerByName,
        Self::OrderByCustomer,
        Self::Meta,
    ];

    /// The table's name in the store.
    pub fn name(self) -> &'static str {
        match self {
            Self::Warehouse => "warehouse",
            Self::District => "district",
            Self::Customer => "customer",
            Self::History => "history",
            Self::NewOrder => "new_order",
            Self::Order => "order",
            Self::OrderLine => "order_line",
            Self::Item => "item",
            Self::Stock => "stock",
            Self::CustomerByName => "customer_by_name",
            Self::OrderByCustomer => "order_by_customer",
            Self::Meta => "meta",
        }
    }
}
