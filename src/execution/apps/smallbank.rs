//! The SmallBank benchmark. Any client may touch any account.

use crate::execution::{Application, Arguments, Context, Failure, InitialState};

const OPENING_BALANCE: i64 = 1000;
const MAX_ACCOUNTS: i64 = 100_000_000;

/// Accounts with a checking and a savings balance. Its genesis arguments are `{"accounts": N}`.
pub struct SmallBank;

struct Account {
    number: i64,
    checking: i64,
    savings: i64,
}

impl Account {
    fn load(arguments: &Arguments, name: &str, context: &Context) -> Result<Account, Failure> {
        let number = arguments.integer(name)?;
        match context.get(&number.to_be_bytes())?.map(<[u8]>::as_chunks) {
            Some(([checking, savings], [])) => Ok(Account {
                number,
                checking: i64::from_le_bytes(*checking),
                savings: i64::from_le_bytes(*savings),
            }),
            _ => Err(Failure::new(format!("there is no account {number}"))),
        }
    }

    fn value(&self) -> [[u8; 8]; 2] {
        [self.checking.to_le_bytes(), self.savings.to_le_bytes()]
    }

    fn save(&self, context: &mut Context) -> Result<(), Failure> {
        context.put(&self.number.to_be_bytes(), self.value().as_flattened())
    }

    fn total(&self) -> Result<i64, Failure> {
        add(self.checking, self.savings)
    }
}

fn add(left: i64, right: i64) -> Result<i64, Failure> {
    left.checked_add(right).ok_or_else(|| Failure::new("the balance would overflow"))
}

fn require(rule: bool, otherwise: &str) -> Result<(), Failure> {
    if rule { Ok(()) } else { Err(Failure::new(otherwise)) }
}

fn amount(arguments: &Arguments) -> Result<i64, Failure> {
    let amount = arguments.integer("amount")?;
    require(amount >= 0, "the amount is negative").map(|()| amount)
}

impl Application for SmallBank {
    fn name(&self) -> &str {
        "smallbank"
    }

    fn initial_state(&self, arguments: &Arguments) -> Result<InitialState, Failure> {
        arguments.only(&["accounts"])?;
        let accounts = arguments.integer("accounts")?;
        require((1..=MAX_ACCOUNTS).contains(&accounts), "there must be 1 to 100,000,000 accounts")?;
        let opening =
            Account { number: 0, checking: OPENING_BALANCE, savings: OPENING_BALANCE }.value();
        Ok(Box::new(
            (0..accounts).map(move |number| (number.to_be_bytes().to_vec(), opening.concat())),
        ))
    }

    fn call(
        &self,
        procedure: &str,
        arguments: &Arguments,
        context: &mut Context,
    ) -> Result<String, Failure> {
        match procedure {
            "balance" => {
                arguments.only(&["account"])?;
                return Ok(format!(
                    "{{\"balance\":{}}}",
                    Account::load(arguments, "account", context)?.total()?
                ));
            }
            "deposit_checking" => update(arguments, context, deposit_checking)?,
            "transact_savings" => update(arguments, context, transact_savings)?,
            "write_check" => update(arguments, context, write_check)?,
            "amalgamate" => amalgamate(arguments, context)?,
            "send_payment" => send_payment(arguments, context)?,
            _ => return Err(Failure::unknown_procedure()),
        }
        Ok("{}".into())
    }
}

fn update(
    arguments: &Arguments,
    context: &mut Context,
    change: fn(&mut Account, &Arguments) -> Result<(), Failure>,
) -> Result<(), Failure> {
    arguments.only(&["account", "amount"])?;
    let mut account = Account::load(arguments, "account", context)?;
    change(&mut account, arguments)?;
    account.save(context)
}

fn deposit_checking(account: &mut Account, arguments: &Arguments) -> Result<(), Failure> {
    account.checking = add(account.checking, amount(arguments)?)?;
    Ok(())
}

fn transact_savings(account: &mut Account, arguments: &Arguments) -> Result<(), Failure> {
    account.savings = add(account.savings, arguments.integer("amount")?)?;
    require(account.savings >= 0, "savings would be negative")
}

fn write_check(account: &mut Account, arguments: &Arguments) -> Result<(), Failure> {
    let amount = amount(arguments)?;
    let penalty =
        i64::from(i128::from(account.checking) + i128::from(account.savings) < amount.into());
    account.checking = add(add(account.checking, -amount)?, -penalty)?;
    Ok(())
}

fn amalgamate(arguments: &Arguments, context: &mut Context) -> Result<(), Failure> {
    arguments.only(&["from", "to"])?;
    let from = Account::load(arguments, "from", context)?;
    let mut to = Account::load(arguments, "to", context)?;
    require(from.number != to.number, "the two accounts are the same")?;
    to.checking = add(to.checking, from.total()?)?;
    to.save(context)?;
    Account { checking: 0, savings: 0, ..from }.save(context)
}

fn send_payment(arguments: &Arguments, context: &mut Context) -> Result<(), Failure> {
    arguments.only(&["from", "to", "amount"])?;
    let mut from = Account::load(arguments, "from", context)?;
    let amount = amount(arguments)?;
    require(from.checking >= amount, "insufficient funds")?;
    from.checking -= amount;
    from.save(context)?;
    // Loaded after the debit, so that paying oneself creates no money.
    let mut to = Account::load(arguments, "to", context)?;
    to.checking = add(to.checking, amount)?;
    to.save(context)
}
